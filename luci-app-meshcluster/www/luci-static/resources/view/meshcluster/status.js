'use strict';
'require dom';
'require poll';
'require rpc';
'require view';

/**
 * The daemon's answers, as far as this page reads them.
 *
 * @typedef {object} Status
 * @property {string} name
 * @property {string} version
 * @property {'unconfigured'|'joining'|'member'} state
 * @property {string} [detail]
 * @property {string} [mesh]
 * @property {string} [ipv4]
 * @property {boolean} manager
 * @property {boolean} online
 * @property {string} gateway
 * @property {number} clients
 *
 * @typedef {object} Neighbor
 * @property {string} name
 * @property {string} device
 * @property {string} state
 * @property {number} delivery_in
 * @property {number} delivery_out
 * @property {number} rate_mbit
 *
 * @typedef {object} Gateway
 * @property {string} name
 * @property {string} via
 * @property {number} hops
 * @property {boolean} chosen
 */

/** @type {() => Promise<Status>} */
const callStatus = rpc.declare({ object: 'meshcluster', method: 'status', reject: true });

/** @type {() => Promise<Neighbor[]>} */
const callNeighbors = rpc.declare({ object: 'meshcluster', method: 'neighbors', reject: true, expect: { neighbors: [] } });

/** @type {() => Promise<Gateway[]>} */
const callGateways = rpc.declare({ object: 'meshcluster', method: 'gateways', reject: true, expect: { gateways: [] } });

// Names come from other nodes. E() takes a bare string for HTML and one in an
// array for text, so children are always an array here, as the types insist.

/**
 * @param {string[][]} rows
 * @param {string[]} [titles]
 */
function renderTable(rows, titles) {
	const head = titles ? [E('tr', { class: 'tr table-titles' }, titles.map(title => E('th', { class: 'th left' }, [title])))] : [];
	const body = rows.map(row => E('tr', { class: 'tr' },
		row.map((cell, i) => E('td', { class: 'td left', 'data-title': titles?.[i], width: titles ? undefined : '50%' }, [cell]))));
	return E('table', { class: 'table' }, [...head, ...body]);
}

/** @param {string} text */
function renderNote(text) {
	return E('p', {}, [E('em', {}, [text])]);
}

/**
 * @param {string} title
 * @param {Node} content
 */
function renderSection(title, content) {
	return E('div', { class: 'cbi-section' }, [E('h3', {}, [title]), content]);
}

/** @param {Status} status */
function renderNode(status) {
	return renderTable([
		[_('Name'), status.name],
		[_('Mesh'), status.mesh ?? ''],
		[_('Manager'), status.manager ? _('Yes') : _('No')],
		[_('Address'), status.ipv4 ?? ''],
		[_('Internet'), status.online ? _('Through %s').format(status.gateway) : _('No gateway in reach')],
		[_('Clients'), String(status.clients)],
		[_('Version'), status.version],
	]);
}

/** @param {Neighbor[]} neighbors */
function renderNeighbors(neighbors) {
	if (!neighbors.length)
		return renderNote(_('No other node is heard.'));
	return renderTable(neighbors.map(n => [
		n.name, n.device, n.state,
		`${Math.round(100 * n.delivery_in)}% / ${Math.round(100 * n.delivery_out)}%`,
		n.rate_mbit ? _('%s Mbit/s').format(n.rate_mbit) : '-',
	]), [_('Name'), _('Device'), _('State'), _('Delivery in / out'), _('Rate')]);
}

/** @param {Gateway[]} gateways */
function renderGateways(gateways) {
	if (!gateways.length)
		return renderNote(_('No node with a working uplink is in reach.'));
	return renderTable(gateways.map(g => [g.name, g.via || '-', String(g.hops), g.chosen ? _('Yes') : _('No')]),
		[_('Name'), _('Next hop'), _('Hops'), _('Takes new connections')]);
}

/** @param {[Status, Neighbor[], Gateway[]]} answers */
function renderMesh([status, neighbors, gateways]) {
	if (status.state === 'member')
		return [
			renderSection(_('This node'), renderNode(status)),
			renderSection(_('Neighbours'), renderNeighbors(neighbors)),
			renderSection(_('Gateways'), renderGateways(gateways)),
		];
	const title = status.state === 'joining' ? _('Joining a mesh') : _('Not in a mesh');
	return [renderSection(title, renderNote(status.detail ?? ''))];
}

/** @param {Error} error */
function renderFailure(error) {
	return [E('div', { class: 'alert-message warning' }, [
		E('p', {}, [_('The daemon does not answer. Start it with "service meshcluster start", or see the system log.')]),
		E('p', {}, [error.message.split('\n')[0]]),
	])];
}

function fetchPage() {
	return Promise.all([callStatus(), callNeighbors(), callGateways()]).then(renderMesh, renderFailure);
}

// @ts-expect-error LuCI runs this file as the body of a function.
return view.extend({
	load: fetchPage,

	/** @param {Node[]} page */
	render(page) {
		const content = E('div', {}, page);
		poll.add(async () => dom.content(content, await fetchPage()));
		return E('div', {}, [E('h2', {}, [_('Mesh')]), content]);
	},

	handleSave: null,
	handleSaveApply: null,
	handleReset: null,
});
