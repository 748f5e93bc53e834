package node

import (
	"cmp"
	"log/slog"
	"math/rand/v2"
	"time"

	"meshcluster/internal/access"
	"meshcluster/internal/access/census"
	"meshcluster/internal/access/mdns"
	"meshcluster/internal/backbone"
	"meshcluster/internal/bootstrap/enrol"
	"meshcluster/internal/bootstrap/identity"
	"meshcluster/internal/bootstrap/settings"
	"meshcluster/internal/mesh"
	"meshcluster/internal/relay"
	"meshcluster/internal/router"
	"meshcluster/internal/router/aodv"
	"meshcluster/internal/router/gateway"
	"meshcluster/internal/router/keys"
	"meshcluster/internal/router/seal"
	"meshcluster/internal/router/survey"
)

// Member is the roles of a node that has a certificate.
type Member struct {
	identity.Subject
	Mesh identity.Fingerprint

	Router    *router.Router
	Gateways  *gateway.Selector
	Survey    *survey.Service
	Settings  *settings.Service
	Access    *access.Point
	Directory *access.Directory
	DHCP      *relay.Service
	Census    *census.Service
	MDNS      *mdns.Proxy

	services   backbone.Services
	root       mesh.NodeID
	announced  announced
	health     *gateway.Health
	keys       *keys.Service
	privateKey identity.Key
	log        *slog.Logger
}

func newMember(now time.Time, n *Node, past aodv.Past) *Member {
	config, grant := n.config, n.config.State.Grant
	m := &Member{
		Subject:    grant.Certificate.Subject,
		Mesh:       grant.Mesh.Fingerprint(),
		root:       config.Past.Root,
		health:     n.Health,
		privateKey: config.State.Key,
		log:        config.Log,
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
	m.startGateways(now, config)
	m.startAccess(now, n)
	m.startRelay(now, n)
	m.startCensus()
	m.startMDNS(n)
	return m
}

func (m *Member) adoptSettings(now time.Time, d identity.Document) {
	m.Router.Links.SetMetric(now, d.Settings.Metric)
	m.Router.Links.HelloSoon(now) // so that they spread at once
	m.Access.Configure(now, d.Settings)
	m.Directory.Configure(d.Settings.Plan)
	m.DHCP.Configure(d.Settings)
	m.MDNS.Configure(now, d.Settings)
	m.keys.Enabled = d.Settings.Encrypt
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

func (m *Member) advance(now time.Time) time.Time {
	m.offerServices(now)
	m.DHCP.Advance(now) // may withdraw claims
	next := m.Router.Advance(now)
	m.chooseRoot(now)
	if m.logHome(now) {
		return now
	}
	return next
}

func (m *Member) report() survey.Report {
	r := survey.Report{Node: m.Node, Name: m.Name, Services: m.services, Gateway: m.Home()}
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
