'use strict';
'require ui';
'require tools.faircast as fc';

const ROWS = 100;

const callFlows = fc.method('flows', 'limit');
const callTrace = fc.method('trace', 'flow');
const callPrefer = fc.method('prefer', 'flow', 'for', 'undo');

async function showReply(title, promised, draw) {
	ui.showModal(title, [fc.text('p', { class: 'spinning' }, _('Asking the mesh…'))]);
	const nodes = fc.show(await promised, draw);
	ui.showModal(title, [...nodes, fc.text('div', { class: 'right' }, fc.button(_('Close'), ui.hideModal))]);
}

function trace(flow) {
	return showReply(_('Trace'), callTrace(flow.id), reply => [
		fc.text('p', {}, reply.verdict),
		fc.table(_('Path'), reply.hops, [
			[_('Router'), h => h.label ?? h.router],
			[_('Rate'), h => fc.bitrate(h.rate_bps)],
			[_('Loss'), h => fc.percent(h.loss)],
			[_('Delay'), h => fc.millis(h.delay_ms)],
			[_('Dropped here'), h => fc.percent(h.taken)],
		]),
	]);
}

function prefer(flow, undo) {
	const reply = callPrefer(flow.id, undo ? undefined : '1h', undo);
	const done = undo ? _('The preference has ended at: %s') : _('Preferred for an hour, from: %s');
	return showReply(_('Preference'), reply, ({ routers }) => [fc.text('p', {}, done.format(routers.join(', ')))]);
}

function actions(flow) {
	const isPreferred = flow.class_from == 'preferred';
	const buttons = [fc.button(_('Trace'), () => trace(flow))];
	if (L.hasViewPermission())
		buttons.push(' ', fc.button(isPreferred ? _('Stop preferring') : _('Prefer'), () => prefer(flow, isPreferred)));
	return E('span', {}, buttons);
}

function list({ flows, omitted }) {
	return [
		fc.table(_('Worst first'), flows, [
			[_('Source'), f => f.source],
			[_('Destination'), f => f.destination],
			[_('Protocol'), f => f.protocol],
			[_('Class'), f => f.class],
			[_('State'), f => f.state],
			[_('Rate'), f => fc.bitrate(f.rate_bps)],
			[_('Loss'), f => fc.percent(f.loss)],
			[_('Yields'), f => fc.percent(f.yielded)],
			['', actions],
		], _('No flow crosses a mesh interface.')),
		omitted ? fc.text('p', {}, _('And %d more.').format(omitted)) : '',
	];
}

return fc.page({
	title: _('Flows'),
	isLive: true,
	draw: async () => fc.show(await callFlows(ROWS), list),
});
