'use strict';
'require tools.faircast as fc';

const callHistory = fc.method('history');

function list({ incidents, gaps }) {
	return [
		...gaps.map(gap => fc.warning(gap)),
		fc.table(_('Newest first'), incidents, [
			[_('When'), i => new Date(1000 * i.time).toLocaleString()],
			[_('For'), i => i.ongoing ? _('Still going on') : i.seconds ? '%t'.format(i.seconds) : null],
			[_('What happened'), i => i.text],
		]),
	];
}

return fc.page({
	title: _('Incidents in the whole mesh'),
	draw: async () => fc.show(await callHistory(), list),
});
