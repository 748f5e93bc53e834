package cli

import "meshcluster/internal/role"

// roleViews are the commands that a role's link runs when it is given none.
var roleViews = map[role.Role]string{role.Router: "neighbors", role.Access: "clients", role.Relay: "clients", role.Bootstrap: "status"}

var commands = []command{
	{name: "create", run: create,
		summary: "Found a mesh, with this node as its manager",
		details: "The mesh's settings come from 'config mesh' in the configuration, if it is there.\n" +
			"The keys are kept in /etc/meshcluster. No daemon has to be running."},
	{name: "invite", run: invite,
		summary: "Print the invite that lets other nodes join",
		details: "Run it on the manager. The invite is good for any number of nodes, so keep it\n" +
			"as you would a password."},
	{name: "join", operand: "INVITE", run: join,
		summary: "Join the mesh that an invite is for",
		details: "The invite is stored, and the daemon enrols as soon as a neighbour has a route\n" +
			"to the manager. With - for INVITE, it is read from standard input."},
	{name: "leave", flags: "force", run: leave,
		summary: "Forget the mesh, and undo all that was set up for it",
		details: "The configuration stays. A manager takes the mesh's key with it, so one that has\n" +
			"other members needs --force. No daemon has to be running."},
	{name: "run", flags: "syslog", run: run,
		summary: "Run the daemon in the foreground",
		details: "SIGHUP reloads the configuration; one with a fault is refused. SIGTERM ends the\n" +
			"daemon and leaves the kernel forwarding, so that a restart loses no traffic.\n" +
			"With --syslog it logs to /dev/log, and not to standard error."},
	{name: "doctor", flags: "json", run: examine,
		summary: "Find what is wrong on this node, and say how to mend it",
		details: "It fails if it finds a fault, but not for a warning or a note. No daemon has to\n" +
			"be running."},
	{name: "check", run: check,
		summary: "Check the configuration and the stored identity",
		details: "Every fault is listed with its file and line."},
	{name: "status", flags: "json", run: status,
		summary: "Show this node's membership, addresses and gateway",
		details: "While the node is joining, it says what it is waiting for."},
	{name: "neighbors", flags: "json", run: neighbors,
		summary: "Show the links to other nodes",
		details: "IN and OUT are the shares of broadcasts that arrive here and there. RATE is that\n" +
			"of the slower direction. Only links that are up are used."},
	{name: "routes", flags: "json", run: routes,
		summary: "Show the routes to other nodes",
		details: "A tree route leads to a gateway or a manager, a subtree route to a node that\n" +
			"reaches one through this node. Others are found on demand, or inherited from\n" +
			"the daemon that ran before."},
	{name: "gateways", flags: "json", run: gateways,
		summary: "Show the gateways in reach, nearest first",
		details: "New connections take the chosen one."},
	{name: "clients", flags: "all json", run: clients,
		summary: "Show this node's clients, or the whole mesh's",
		details: "With --all, every node is asked for its clients, which can take a few seconds.\n" +
			"A name is that of a static lease, or the one that the client gives itself."},
	{name: "topology", flags: "json", run: topology,
		summary: "Print the whole mesh as a NetJSON NetworkGraph",
		details: "Every node is asked for its links, which can take a few seconds."},
	{name: "cleanup", run: cleanup,
		summary: "Remove all that the daemon put in the kernel and in OpenWrt's settings",
		details: "Stop the daemon first. The configuration and the identity stay."},
	{name: "version", run: printVersion,
		summary: "Print the version",
		details: "'meshcluster status' shows that of the running daemon."},
}
