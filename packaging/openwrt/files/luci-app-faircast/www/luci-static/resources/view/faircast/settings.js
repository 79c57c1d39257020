'use strict';
'require form';
'require rpc';
'require uci';
'require view';
'require tools.faircast as fc';

const callConfig = fc.method('config');
const callDevices = rpc.declare({ object: 'luci-rpc', method: 'getNetworkDevices', expect: { '': {} } });
const callInterfaces = rpc.declare({ object: 'network.interface', method: 'dump', expect: { interface: [] } });

/* Radios come first. A name that netifd has for an interface means that interface, and not a device. */
function choices(devices, interfaces) {
	const names = interfaces.map(known => known.interface).filter(name => name != 'loopback');
	const others = Object.keys(devices).filter(name => name != 'lo' && !names.includes(name)).sort();
	return [
		...others.filter(name => devices[name].wireless).map(name => [name, _('%h (Wi-Fi)').format(name)]),
		...names.map(name => [name, _('%h (interface)').format(name)]),
		...others.filter(name => !devices[name].wireless).map(name => [name, _('%h (device)').format(name)]),
	];
}

/* `properties` are those of the option, and its `values`. */
function fill(option, { values = [], ...properties } = {}) {
	values.forEach(value => option.value(...[value].flat()));
	return Object.assign(option, properties);
}

function mainSection(map, links) {
	const section = map.section(form.TypedSection, 'faircast');
	section.anonymous = true;
	const tab = (name, title) => {
		section.tab(name, title);
		return (kind, key, label, help, properties) => fill(section.taboption(name, kind, key, label, help), properties);
	};

	let add = tab('general', _('General'));
	add(form.Flag, 'enabled', _('Enable'), null, { default: '1', rmempty: false });
	add(form.DynamicList, 'interface', _('Mesh interfaces'),
		_('Name the radio itself, and not the bridge or the bat0 above it.'), { values: links });
	add(form.ListValue, 'mode', _('Mode'), null, {
		default: 'enforce',
		values: [['enforce', _('Enforce')], ['observe', _('Observe, and drop nothing')]],
	});
	add(form.DynamicList, 'key_file', _('Mesh key files'),
		_('Only routers that hold the key are believed. Keep it in /etc/faircast.'), { placeholder: '/etc/faircast/mesh.key' });

	add = tab('multicast', _('Multicast'));
	add(form.Flag, 'on_demand', _('Relay on demand'), _('Carry a group to where it has listeners.'), { default: '1' });
	add(form.DynamicList, 'relay', _('Groups to relay always'), null, { datatype: 'ipaddr' });
	add(form.Value, 'mcast_rate', _('Multicast rate'),
		_('In kbit/s, if the mesh radios have one set.'), { datatype: 'range(150,1000000)' });
	add(form.DynamicList, 'lan', _('LANs'), _('Where groups have their senders and listeners.'), { values: links });

	add = tab('advanced', _('Advanced'));
	add(form.Value, 'tolerance', _('Tolerance'),
		_('The most that is taken from a flow, from 0 to 1.'), { datatype: 'range(0,1)', placeholder: '0.7' });
	add(form.Flag, 'accept_unsigned', _('Believe routers without the key'), _('For as long as it takes to bring a key in.'));
	add(form.Value, 'max_flows', _('Size of the flow table'), null, { datatype: 'and(uinteger,range(1,1000000))' });
	add(form.Value, 'metrics', _('Prometheus metrics'), _('An address and a port to serve them on.'), { placeholder: '127.0.0.1:9797' });
}

function classSection(map) {
	const section = map.section(form.GridSection, 'class', _('Classes'),
		_('The first class that matches a flow sets its terms. Give every router the same classes.'));
	Object.assign(section, { anonymous: true, addremove: true, sortable: true, nodescriptions: true });
	const add = (kind, key, label, properties) => fill(section.option(kind, key, label), properties);
	const any = ['', _('any')];

	add(form.Value, 'name', _('Name'), {
		rmempty: false,
		load(id) {
			const values = uci.get('faircast', id);
			return values.name ?? (values['.anonymous'] ? null : id);
		},
	});
	add(form.Value, 'source', _('Source'), { datatype: 'ipaddr' });
	add(form.Value, 'destination', _('Destination'), { datatype: 'ipaddr' });
	add(form.ListValue, 'protocol', _('Protocol'), { values: [any, 'udp', 'tcp', 'esp'] });
	add(form.DynamicList, 'port', _('Ports'), { datatype: 'portrange' });
	add(form.DynamicList, 'dscp', _('DSCP'), { modalonly: true, placeholder: 'EF' });
	add(form.Value, 'weight', _('Weight'), { datatype: 'range(0.1,100)', placeholder: '1' });
	add(form.Value, 'tolerance', _('Tolerance'), { modalonly: true, datatype: 'range(0,1)' });
	add(form.Flag, 'exempt', _('Never dropped'));
	add(form.ListValue, 'priority', _('Priority'), { modalonly: true, default: 'normal', values: ['normal', 'urgent'] });
	add(form.Value, 'max_delay', _('Delay at which it complains'), { modalonly: true, placeholder: '100ms' });
	add(form.ListValue, 'payload', _('Payload'), {
		modalonly: true,
		default: 'auto',
		values: ['auto', 'h264', 'h265', 'mpegts', 'video', 'opaque'],
	});
}

return view.extend({
	load: () => Promise.all([callConfig(), callDevices(), callInterfaces()]),

	async render([config, devices, interfaces]) {
		const map = new form.Map('faircast', _('FairCast'), _('Shares the air of a Wi-Fi mesh fairly among streams.'));
		mainSection(map, choices(devices, interfaces));
		classSection(map);
		return E('div', {}, [...fc.show(config, () => []), await map.render()]);
	},
});
