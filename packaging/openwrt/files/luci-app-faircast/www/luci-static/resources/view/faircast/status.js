'use strict';
'require tools.faircast as fc';

const calls = ['config', 'status', 'neighbors'].map(name => fc.method(name));

function daemon(status) {
	return [
		fc.table(_('Daemon'), [status], [
			[_('Version'), s => s.version],
			[_('Uptime'), s => '%t'.format(s.uptime_s)],
			[_('Mode'), s => s.mode],
			[_('Mesh keys'), s => s.keys],
			[_('Flows'), s => s.flow_count],
			[_('Packets dropped'), s => s.counters.dropped],
		]),
		...status.tables.filter(table => table.full).map(table => fc.warning(table.effect)),
		fc.table(_('Interfaces'), status.interfaces, [
			[_('Name'), i => i.name],
			[_('Role'), i => i.role],
			[_('State'), i => i.state],
			[_('Neighbours'), i => i.neighbors],
			[_('Trouble'), i => i.trouble],
		]),
		fc.table(_('Requests to yield'), status.requests, [
			[_('From'), r => r.own ? _('This router') : r.from],
			[_('Cause'), r => r.cause],
			[_('Share'), r => fc.percent(r.lambda)],
		], _('No flow nearby is suffering.')),
	];
}

function neighbours({ neighbors }) {
	return [fc.table(_('Neighbours'), neighbors, [
		[_('Interface'), n => n.interface],
		[_('Address'), n => n.address],
		[_('MAC address'), n => n.mac],
		[_('Loss'), n => fc.percent(n.loss)],
		[_('Delay'), n => fc.millis(n.delay_ms)],
	], _('No other router with FairCast is heard.'))];
}

return fc.page({
	title: _('FairCast'),
	isLive: true,
	async draw() {
		const [config, status, heard] = await Promise.all(calls.map(call => call()));
		const nodes = fc.show(config, () => []);
		if (status.error)
			return [...nodes, fc.warning(_('FairCast does not answer. Enable it and name a mesh interface under Settings.')), fc.text('p', {}, status.error)];
		return [...nodes, ...daemon(status), ...fc.show(heard, neighbours)];
	},
});
