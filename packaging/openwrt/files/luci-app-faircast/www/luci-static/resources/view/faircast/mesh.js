'use strict';
'require tools.faircast as fc';

const callMesh = fc.method('mesh');

function graph({ nodes, links, flows }) {
	const name = id => nodes.find(node => node.id == id)?.label ?? id;
	return [
		fc.table(_('Routers'), nodes, [
			[_('Name'), n => name(n.id)],
			[_('Version'), n => n.properties.answered ? n.properties.version : _('No answer')],
			[_('Flows'), n => n.properties.flows],
			[_('Suffering'), n => n.properties.suffering],
			[_('Unlike the others in'), n => n.properties.differs?.join(', ')],
		]),
		fc.table(_('Links'), links, [
			[_('From'), l => name(l.source)],
			[_('To'), l => name(l.target)],
			[_('Health'), l => l.properties.health],
			[_('Loss'), l => fc.percent(l.properties.loss)],
			[_('Delay'), l => fc.millis(l.properties.delay_ms)],
		]),
		fc.table(_('Flows'), flows, [
			[_('Source'), f => f.source],
			[_('Destination'), f => f.destination],
			[_('State'), f => f.state],
			[_('Delivered'), f => fc.percent(f.delivered)],
		]),
	];
}

return fc.page({
	title: _('The whole mesh'),
	draw: async () => fc.show(await callMesh(), graph),
});
