'use strict';
'require tools.faircast as fc';

const callDoctor = fc.method('doctor');

/* From worst to best, each with its label's style. */
const VERDICTS = new Map([
	['fail', [_('Failed'), 'important']],
	['warn', [_('Look at it'), 'warning']],
	['unknown', [_('Not checked'), 'notice']],
	['ok', [_('OK'), 'success']],
]);

function label({ verdict }) {
	const [word, style] = VERDICTS.get(verdict) ?? [verdict, 'notice'];
	return fc.text('span', { class: `label ${style}` }, word);
}

function diagnosis({ ok, findings }) {
	const rank = finding => [...VERDICTS.keys()].indexOf(finding.verdict);
	const title = ok ? _('This router is fit for FairCast') : _('FairCast cannot work here yet');
	return [fc.table(title, findings.sort((a, b) => rank(a) - rank(b)), [
		[_('Verdict'), label],
		[_('Interface'), f => f.interface],
		[_('Check'), f => f.check],
		[_('Finding'), f => f.detail],
		[_('Fix, in a shell'), f => f.fix && fc.text('code', {}, f.fix)],
	])];
}

return fc.page({
	title: _('Doctor'),
	draw: async () => fc.show(await callDoctor(), diagnosis),
});
