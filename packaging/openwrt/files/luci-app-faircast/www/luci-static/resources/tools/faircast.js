'use strict';
'require baseclass';
'require dom';
'require poll';
'require rpc';
'require view';

const NONE = '–';

/* E() takes a lone string for HTML, and the items of a list for text. Names come from other routers. */
function text(tag, attributes, ...content) {
	return E(tag, attributes, content.map(item => item ?? NONE));
}

function unit(format) {
	return value => value == null ? null : format(value);
}

return baseclass.extend({
	text,
	percent: unit(share => `${(100 * share).toFixed(1)}%`),
	millis: unit(ms => `${ms.toFixed(0)} ms`),
	bitrate: unit(bps => bps < 1e6 ? `${(bps / 1e3).toFixed(0)} kbit/s` : `${(bps / 1e6).toFixed(1)} Mbit/s`),

	/* A call that never fails: its reply has `error` instead. */
	method(method, ...params) {
		const call = rpc.declare({ object: 'faircast', method, params, reject: true });
		return (...values) => call(...values).catch(error => ({ error: error.message }));
	},

	warning(message) {
		return text('div', { class: 'alert-message warning' }, message);
	},

	/* Each column is a heading, and what it shows of a row. */
	table(title, rows, columns, whenEmpty) {
		const line = (kind, tag, cells) => E('tr', { class: kind }, cells.map((cell, index) =>
			text(tag, { class: tag, 'data-title': columns[index][0] }, cell)));
		return E('div', { class: 'cbi-section' }, [
			text('h3', {}, title),
			rows.length == 0 ? text('p', {}, whenEmpty ?? _('None')) : E('table', { class: 'table' }, [
				line('tr table-titles', 'th', columns.map(([heading]) => heading)),
				...rows.map(row => line('tr', 'td', columns.map(([, show]) => show(row)))),
			]),
		]);
	},

	button(label, click) {
		return text('button', { class: 'btn cbi-button', click }, label);
	},

	/* What `draw` makes of a reply, or the reply's error. */
	show(reply, draw) {
		return reply.error ? [this.warning(reply.error)] : draw(reply);
	},

	/* A view of the nodes that `draw` promises. One that costs air or time is drawn again only on request. */
	page({ title, draw, isLive }) {
		const again = click => this.button(_('Ask again'), click);
		return view.extend({
			load: draw,
			render(nodes) {
				const body = E('div', {}, nodes);
				const refresh = () => draw().then(nodes => dom.content(body, nodes));
				if (isLive)
					poll.add(refresh);
				return E('div', {}, [text('h2', {}, title), body, isLive ? '' : again(refresh)]);
			},
			handleSave: null,
			handleSaveApply: null,
			handleReset: null,
		});
	},
});
