package node

import (
	"cmp"
	"log/slog"
	"math/rand/v2"
	"time"

	"meshcluster/internal/access"
	"meshcluster/internal/backbone"
	"meshcluster/internal/bootstrap/enrol"
	"meshcluster/internal/bootstrap/identity"
	"meshcluster/internal/bootstrap/settings"
	"meshcluster/internal/mesh"
	"meshcluster/internal/relay/dhcp4"
	"meshcluster/internal/router"
	"meshcluster/internal/router/aodv"
	"meshcluster/internal/router/gateway"
	"meshcluster/internal/router/seal"
	"meshcluster/internal/router/survey"
)

// Member is the roles of a node that has a certificate.
type Member struct {
	identity.Subject
	Mesh identity.Fingerprint

	Router    *router.Router
	Gateways  *gateway.Choice
	Survey    *survey.Service
	Settings  *settings.Service
	Access    *access.Point
	Directory *access.Directory

	services backbone.Services
	wants    wants
	log      *slog.Logger
}

func newMember(now time.Time, n *Node, past aodv.Past) *Member {
	config, grant := n.config, n.config.State.Grant
	m := &Member{
		Subject:  grant.Certificate.Subject,
		Mesh:     grant.Mesh.Fingerprint(),
		Gateways: gateway.NewChoice(now, config.Past.Gateways, config.Past.Preferred),
		wants:    wants{root: config.Past.Root},
		log:      config.Log,
	}
	m.Router = router.New(now, router.Config{
		Self:   m.Node,
		Name:   m.Name,
		Key:    seal.Key{ID: grant.Group.ID, Secret: grant.Group.Key[:]},
		Metric: grant.Document.Settings.Metric,
		Past:   past,
		Outbox: &n.Outbox,
		Random: rand.New(config.Random),
		Log:    config.Log,
	})
	m.Survey = survey.New(m.Router.Backbone(), m.report)
	m.Router.Serve(backbone.PortSurvey, m.Survey)
	m.startBootstrap(config, &n.Outbox)
	m.startAccess(now, n)
	return m
}

func (m *Member) startAccess(now time.Time, n *Node) {
	r, past := m.Router, n.config.Past
	m.Access = access.NewPoint(access.Config{
		Self:     m.Node,
		Settings: m.Settings.Document().Settings,
		Backbone: r.Backbone(),
		Send:     func(reply dhcp4.Reply) { n.Replies = append(n.Replies, reply) },
		Log:      m.log,
	})
	m.Access.Restore(now, past.Leases)
	r.Serve(backbone.PortAccess, m.Access)

	m.Directory = access.NewDirectory(m.Node, m.Plan(), r.Backbone(), m.log)
	m.Directory.Inherit(now, past.Clients)
	r.Serve(backbone.PortDirectory, m.Directory)
}

func (m *Member) adoptSettings(now time.Time, d identity.Document) {
	m.Router.Links.SetMetric(now, d.Settings.Metric)
	m.Access.Configure(d.Settings)
}

func (m *Member) startBootstrap(config Config, outbox *router.Outbox) {
	r := m.Router
	m.Settings = settings.New(settings.Config{
		State:    config.State,
		Backbone: r.Backbone(),
		Save:     config.Store.SaveDocument,
		Adopted:  m.adoptSettings,
		Log:      config.Log,
	})
	r.Gossip = m.Settings
	r.Serve(backbone.PortSettings, m.Settings)

	proxy := enrol.NewProxy(config.State.Grant.Mesh, r.Backbone(), outbox.SendUnsealed)
	r.Newcomers = proxy
	r.Serve(backbone.PortEnrolBack, proxy)

	if config.State.Manager != nil {
		m.services |= backbone.Manager
		r.Serve(backbone.PortEnrol, enrol.NewAuthority(enrol.AuthorityConfig{
			State:    config.State,
			Backbone: r.Backbone(),
			Document: m.Settings.Document,
			Save:     config.Store.SaveRegistry,
			Random:   config.Random,
			Log:      config.Log,
		}))
	}
}

// Plan is the mesh's address plan.
func (m *Member) Plan() mesh.Plan { return m.Settings.Document().Settings.Plan }

func (m *Member) advance(now time.Time, exit string) time.Time {
	if m.services &^= backbone.Gateway4; exit != "" {
		m.services |= backbone.Gateway4
	}
	m.Router.Backbone().Offer(now, m.services)
	next := m.Router.Advance(now)
	return mesh.Earliest(next, m.reviseWants(now, exit))
}

func (m *Member) report() survey.Report {
	r := survey.Report{Node: m.Node, Name: m.Name, Services: m.services, Gateway: m.Gateways.Preferred()}
	for _, n := range m.Router.Links.Neighbors() {
		if n.Usable() {
			in, out := n.Delivery()
			r.Links = append(r.Links, survey.Link{To: n.Node, Cost: n.Cost(), In: in, Out: out, Kbit: n.Kbit()})
		}
	}
	return r
}

// NameOf is a node's name if it is known, and otherwise its number.
func (m *Member) NameOf(id mesh.NodeID) string {
	if id == m.Node {
		return m.Name
	}
	for _, n := range m.Router.Links.Neighbors() {
		if n.Node == id {
			return n.Name
		}
	}
	return cmp.Or(m.Survey.Name(id), id.String())
}
