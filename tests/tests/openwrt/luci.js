// Stands in for LuCI: loads each view as LuCI does, presses every button, and leaves all in the page.
// `sources` and `replies` come from the test. As in LuCI, a lone string is HTML, and a list is text.
const _ = words => words;
const L = { hasViewPermission: () => true };

String.prototype.format = function (...values) {
	return this.replace(/%[sdth]/g, () => values.shift());
};

function append(node, children) {
	if (Array.isArray(children))
		node.append(...children.map(child => child instanceof Node ? child : `${child}`));
	else if (children instanceof Node)
		node.append(children);
	else if (children != null)
		node.innerHTML = children;
	return node;
}

function E(tag, attributes, children) {
	const node = document.createElement(tag);
	for (const [name, value] of Object.entries(attributes))
		typeof value == 'function' ? node[`on${name}`] = value : node.setAttribute(name, value);
	return append(node, children);
}

const note = words => document.body.append(E('p', {}, [words]));
const extend = members => class { constructor() { Object.assign(this, members); } };

function section(type) {
	const tabs = [];
	const option = (kind, key) => {
		note(`option ${type}.${key} ${kind.name};`);
		return { value: (choice, label) => note(`choice ${key} ${choice} ${label};`) };
	};
	return {
		option,
		tab: name => tabs.push(name),
		taboption: (tab, ...rest) => tabs.includes(tab) ? option(...rest) : null,
	};
}

const form = { Map: class { section = (kind, type) => kind.name && section(type); render = async () => E('form', {}); } };
for (const name of ['TypedSection', 'GridSection', 'Flag', 'Value', 'ListValue', 'DynamicList'])
	form[name] = { name };

const modules = {
	form,
	uci: {},
	baseclass: { extend },
	view: { extend },
	dom: { content: (node, children) => { node.replaceChildren(); append(node, children); } },
	poll: { add: refresh => refresh() },
	ui: { showModal: (title, children) => document.body.append(E('div', {}, children)), hideModal() {} },
	rpc: {
		declare: ({ object, method, params = [], expect = { '': {} } }) => async (...values) => {
			const request = Object.fromEntries(params.map((name, index) => [name, values[index]]));
			note(`call ${object}.${method} ${JSON.stringify(request)};`);
			const [key] = Object.keys(expect), reply = structuredClone(replies[`${object}.${method}`]);
			if (!reply)
				throw new Error('Access denied');
			return key ? reply[key] : reply;
		},
	},
};

function load(name) {
	if (!modules[name]) {
		const needs = [...sources[name].matchAll(/^'require (\S+)(?: as (\w+))?';/gm)];
		const factory = new Function(...needs.map(need => need[2] ?? need[1]), sources[name]);
		modules[name] = new (factory(...needs.map(need => load(need[1]))))();
	}
	return modules[name];
}

(async () => {
	for (const name of Object.keys(sources).filter(name => name.startsWith('view.'))) {
		const view = load(name);
		const page = document.body.appendChild(await view.render(await view.load()));
		for (const button of page.querySelectorAll('button'))
			await button.onclick();
	}
	// What a page shows when the daemon has gone, and when the call itself fails.
	replies['faircast.status'] = { error: 'no faircastd' };
	delete replies['faircast.mesh'];
	for (const name of ['status', 'mesh'])
		append(document.body, await load(`view.faircast.${name}`).load());
	note('all done');
})().catch(error => note(error.stack)).finally(() => document.querySelector('script').remove());
