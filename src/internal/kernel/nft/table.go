// Package nft keeps the daemon's own nftables table, and gives its rules a
// vocabulary that reads like nft's. Nothing here is safe for concurrent use.
package nft

import (
	"errors"
	"fmt"
	"reflect"

	"github.com/google/nftables"
	"github.com/google/nftables/userdata"
	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

var table = &nftables.Table{Family: nftables.TableFamilyINet, Name: "meshcluster"}

// notesChain is never run. Its rules are there for their comments.
const notesChain = "notes"

// Ruleset is the content of the table.
type Ruleset struct {
	Meters []Meter
	Sets   []Set
	Chains []Chain
	Notes  []string // for the next daemon to read
}

// Chain is a list of rules.
type Chain struct {
	Name    string
	Hook    Hook // zero for a chain that only other chains lead to
	Rules   []Clause
	Bridged bool
}

// Hook is a place on a packet's way through the kernel.
type Hook struct {
	kind     nftables.ChainType
	number   *nftables.ChainHook
	priority *nftables.ChainPriority
}

// The hooks, in the order in which a packet meets them.
var (
	RawPrerouting = Hook{nftables.ChainTypeFilter, nftables.ChainHookPrerouting, nftables.ChainPriorityRaw}
	Prerouting    = Hook{nftables.ChainTypeFilter, nftables.ChainHookPrerouting, nftables.ChainPriorityMangle}
	Forward       = Hook{nftables.ChainTypeFilter, nftables.ChainHookForward, nftables.ChainPriorityMangle}
	RawOutput     = Hook{nftables.ChainTypeFilter, nftables.ChainHookOutput, nftables.ChainPriorityRaw}
	Output        = Hook{nftables.ChainTypeRoute, nftables.ChainHookOutput, nftables.ChainPriorityMangle}
	Postrouting   = Hook{nftables.ChainTypeFilter, nftables.ChainHookPostrouting, nftables.ChainPriorityMangle}
	SourceNAT     = Hook{nftables.ChainTypeNAT, nftables.ChainHookPostrouting, nftables.ChainPriorityNATSource}
	AfterNAT      = Hook{nftables.ChainTypeFilter, nftables.ChainHookPostrouting, nftables.ChainPriorityRef(*nftables.ChainPriorityNATSource + 1)}
)

// Table writes rulesets, each in one transaction. The zero value is ready.
type Table struct {
	// Dialed, if set, is told of each socket that the Table opens.
	Dialed func(*netlink.Conn) error
	// Bridgeless says that the kernel has refused what is Bridged, which is left out since.
	Bridgeless bool

	conn       *nftables.Conn
	socket     *netlink.Conn // conn's
	written    Ruleset
	generation uint32 // of the namespace's rules, if only we have changed them since
}

// Set makes the table hold r. While nobody else has changed a table, it
// rewrites only the chains that differ.
func (t *Table) Set(r Ruleset) error {
	if t.Bridgeless {
		r = r.unbridged()
	}
	err := t.write(r, false)
	if err != nil {
		// Another version may have left a chain or a set that cannot be adapted.
		err = t.write(r, true)
	}
	if err != nil && r.bridges() && t.write(r.unbridged(), false) == nil {
		t.Bridgeless, err = true, nil
	}
	if err != nil {
		return fmt.Errorf("write nftables table %s: %w", table.Name, err)
	}
	return nil
}

func (t *Table) write(r Ruleset, afresh bool) error {
	if err := t.dial(); err != nil {
		return err
	}
	generation, err := t.readGeneration()
	if err != nil {
		return errors.Join(err, t.Close())
	}
	intact := generation == t.generation
	switch {
	case intact && reflect.DeepEqual(r, t.written):
		return nil
	case intact && reflect.DeepEqual(r.outline(), t.written.outline()):
		for i, c := range r.Chains {
			if !reflect.DeepEqual(c, t.written.Chains[i]) {
				t.conn.FlushChain(c.declaration())
				t.addRules(c)
			}
		}
		for i, s := range r.Sets {
			err = errors.Join(err, t.change(s.declaration(0), t.written.Sets[i].Elements, s.Elements))
		}
	default:
		err = t.addAll(r, afresh)
	}
	if err = errors.Join(err, t.conn.Flush()); err != nil {
		return errors.Join(err, t.Close()) // unread answers may be left
	}
	t.written, t.generation = r, generation+1
	return nil
}

// addAll keeps the chains that exist, unless afresh: a packet could slip
// between a hook that goes and the one that replaces it.
func (t *Table) addAll(r Ruleset, afresh bool) error {
	tables := []*nftables.Table{table}
	if r.bridges() {
		tables = append(tables, bridgeTable)
	} else {
		t.deleteBridgeTable()
	}
	for _, table := range tables {
		t.conn.AddTable(table)
		if afresh {
			t.conn.DelTable(table)
			t.conn.AddTable(table)
		}
		t.conn.FlushTable(table)
	}
	for i, s := range r.Sets {
		set := s.declaration(uint32(len(r.Meters) + i + 1))
		err := t.conn.AddSet(set, nil)
		if s.Timeout == 0 {
			t.conn.FlushSet(set)
		}
		if err = errors.Join(err, t.change(set, nil, s.Elements)); err != nil {
			return err
		}
	}
	for i, m := range r.Meters {
		if err := t.conn.AddSet(m.set(uint32(i+1)), nil); err != nil {
			return err
		}
	}
	for _, c := range r.Chains {
		t.conn.AddChain(c.declaration())
	}
	for _, c := range r.Chains {
		t.addRules(c)
	}
	notes := t.conn.AddChain(Chain{Name: notesChain}.declaration())
	for _, note := range r.Notes {
		t.conn.AddRule(&nftables.Rule{
			Table: table, Chain: notes, Exprs: Accept, // nft cannot load a saved rule that does nothing
			UserData: userdata.AppendString(nil, userdata.TypeComment, note),
		})
	}
	return nil
}

func (t *Table) addRules(c Chain) {
	chain := c.declaration()
	for _, rule := range c.Rules {
		if c.Bridged {
			rule = onBridge(rule)
		}
		t.conn.AddRule(&nftables.Rule{Table: chain.Table, Chain: chain, Exprs: rule})
	}
}

func (t *Table) deleteBridgeTable() {
	if _, err := t.conn.ListTableOfFamily(bridgeTable.Name, bridgeTable.Family); err == nil {
		t.conn.DelTable(bridgeTable)
	}
}

// outline is a ruleset without its rules and elements.
func (r Ruleset) outline() Ruleset {
	outline := Ruleset{Meters: r.Meters, Notes: r.Notes}
	for _, c := range r.Chains {
		outline.Chains = append(outline.Chains, Chain{Name: c.Name, Hook: c.Hook, Bridged: c.Bridged})
	}
	for _, s := range r.Sets {
		s.Elements = nil
		outline.Sets = append(outline.Sets, s)
	}
	return outline
}

func (c Chain) declaration() *nftables.Chain {
	chain := &nftables.Chain{Table: tableFor(c.Bridged), Name: c.Name, Type: c.Hook.kind, Hooknum: c.Hook.number, Priority: c.Hook.priority}
	if c.Hook != (Hook{}) {
		chain.Policy = new(nftables.ChainPolicyAccept)
	}
	return chain
}

// Notes reads back the notes in the kernel. There are none without a table.
func (t *Table) Notes() ([]string, error) {
	if err := t.dial(); err != nil {
		return nil, err
	}
	rules, err := t.conn.GetRules(table, Chain{Name: notesChain}.declaration())
	var notes []string
	for _, rule := range rules {
		if note, ok := userdata.GetString(rule.UserData, userdata.TypeComment); ok {
			notes = append(notes, note)
		}
	}
	return notes, err
}

// Delete removes the table, if there is one.
func (t *Table) Delete() error {
	if err := t.dial(); err != nil {
		return err
	}
	t.deleteBridgeTable()
	t.conn.AddTable(table)
	t.conn.DelTable(table)
	return errors.Join(t.conn.Flush(), t.Close())
}

// Close closes the socket and leaves the table. The next call opens another.
func (t *Table) Close() error {
	conn := t.conn
	*t = Table{Dialed: t.Dialed, Bridgeless: t.Bridgeless}
	if conn == nil {
		return nil
	}
	return conn.CloseLasting()
}

func (t *Table) dial() (err error) {
	if t.conn != nil {
		return nil
	}
	t.conn, err = nftables.New(nftables.AsLasting(), nftables.WithSockOptions(func(c *netlink.Conn) error {
		t.socket = c
		// Every rule is echoed and acknowledged before the first answer is read.
		const buffer = 1 << 20
		err := errors.Join(c.SetReadBuffer(buffer), c.SetWriteBuffer(buffer))
		if err == nil && t.Dialed != nil {
			err = t.Dialed(c)
		}
		return err
	}))
	return err
}

// readGeneration returns a number that every transaction raises. It is never zero.
func (t *Table) readGeneration() (uint32, error) {
	answer, err := t.socket.Execute(netlink.Message{
		Header: netlink.Header{Type: unix.NFNL_SUBSYS_NFTABLES<<8 | unix.NFT_MSG_GETGEN, Flags: netlink.Request},
		Data:   make([]byte, sizeofHeader),
	})
	if err != nil {
		return 0, err
	}
	for _, m := range answer {
		if d, ok := attributes(m); ok && d.Next() && d.Type() == unix.NFTA_GEN_ID {
			return d.Uint32(), d.Err()
		}
	}
	return 0, errors.New("the kernel gave no generation")
}

// Concerns reports whether a notification is about the table or a part of it.
func Concerns(m netlink.Message) bool {
	// The first attribute of every kind of object names its table.
	d, ok := attributes(m)
	return ok && (m.Data[0] == byte(table.Family) || m.Data[0] == byte(bridgeTable.Family)) && d.Next() && d.Type() == unix.NFTA_TABLE_NAME && d.String() == table.Name
}
