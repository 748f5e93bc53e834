package topology

import (
	"encoding/binary"
	"math"
	"reflect"
	"slices"
	"strings"
	"testing"
	"unicode/utf16"
)

func pair(metric, links string) string {
	return `{"type": "NetworkGraph", "metric": "` + metric + `",
"nodes": [{"id": "a", "local_addresses": ["10.0.0.1"]}, {"id": "b"}],
"links": [` + links + `]}`
}

func linkWith(properties string) string {
	return pair("etx", `{"source": "a", "target": "b", "cost": 4, "properties": {`+properties+`}}`)
}

func TestLinks(t *testing.T) {
	for name, c := range map[string]struct {
		text string
		want Link
	}{
		"stated":        {linkWith(`"delivery": 0.9, "reverse_delivery": 0, "rate": 54, "reverse_rate": "6"`), Link{0, 1, 0.9, 0, 54, 6}},
		"half stated":   {linkWith(`"delivery": 0.3, "reverse_rate": 6`), Link{0, 1, 0.3, 0.3, 6, 6}},
		"from ETX":      {linkWith(""), Link{0, 1, 0.5, 0.5, 0, 0}},
		"other metric":  {pair("tq", `{"source": "a", "target": "b", "cost": 200}`), Perfect(0, 1)},
		"by an address": {pair("", `{"source": "b", "target": "10.0.0.1"}`), Perfect(1, 0)},
		"loop":          {pair("", `{"source": "a", "target": "a"}, {"source": "a", "target": "b"}`), Perfect(0, 1)},
		"parallel":      {pair("ETX", `{"source": "a", "target": "b", "cost": 1}, {"source": "a", "target": "b", "cost": 9}`), Perfect(0, 1)},
		"each direction": {pair("", `{"source": "a", "target": "b", "properties": {"delivery": 0.9}},
			{"source": "b", "target": "a", "properties": {"delivery": 0.2}}`), Link{0, 1, 0.9, 0.2, 0, 0}},
	} {
		if got, err := Parse([]byte(c.text)); err != nil || !slices.Equal(got.Links, []Link{c.want}) {
			t.Errorf("%s: got %v, %v; want %v", name, got.Links, err, c.want)
		}
	}
}

const oddIDs = `{"type": "NetworkGraph",
"nodes": [{"id": "10.0.0.1"}, {"id": "10:0:0:1"}, {"id": 7}, {"id": "../Café"}, {"id": "屋根"}],
"links": [{"source": "10.0.0.1", "target": 7}, {"source": "7", "target": "../Café"}, {"source": 7, "target": "屋根"}]}`

func TestNamesAndDefaultGateway(t *testing.T) {
	want := []Node{{"10-0-0-1", false}, {"10-0-0-1-2", false}, {"7", true}, {"caf", false}, {"node", false}}
	if got, err := Parse([]byte(oddIDs)); err != nil || !slices.Equal(got.Nodes, want) {
		t.Errorf("got %v, %v; want %v", got.Nodes, err, want)
	}
}

func TestEncodings(t *testing.T) {
	want, _ := Parse([]byte(oddIDs))
	for _, mark := range []string{"", "\uFEFF"} {
		text := mark + strings.ReplaceAll(oddIDs, "\n", "\r\n")
		little, _ := binary.Append(nil, binary.LittleEndian, utf16.Encode([]rune(text)))
		big, _ := binary.Append(nil, binary.BigEndian, utf16.Encode([]rune(text)))
		for _, data := range [][]byte{[]byte(text), little, big} {
			if got, err := Parse(data); err != nil || !reflect.DeepEqual(got, want) {
				t.Errorf("% x...: got %v, %v", data[:4], got, err)
			}
		}
	}
}

func TestErrorsNameThePlace(t *testing.T) {
	for text, want := range map[string]string{
		"":                            "line 1: not JSON",
		pair("", "{,}"):               "line 3: not JSON",
		pair("", "1"):                 "line 3: found number, want an object",
		`{"type": "NetworkRoutes"}`:   `"type" is "NetworkRoutes"`,
		`{"type": "NetworkGraph"}`:    `"nodes" has 0 entries`,
		pair("", `{"source": "c"}`):   `links[0]: source "c" is not among`,
		linkWith(`"delivery": 90`):    `links[0] (a to b): "delivery" is 90, want a number from 0 to 1`,
		linkWith(`"delivery": "NaN"`): `"delivery" is NaN`,
		linkWith(`"rate": -1`):        `"rate" is -1`,

		strings.Replace(pair("", ""), `"b"`, `"a"`, 1):                                 `nodes[1]: id "a" is also that of nodes[0]`,
		strings.Replace(pair("", ""), `"b"`, `"b", "properties": {"gateway": "x"}`, 1): `nodes[1] (b): "gateway" is x`,
	} {
		if _, err := Parse([]byte(text)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %s", text, err, want)
		}
	}
}

func TestShapes(t *testing.T) {
	grid, err := Open("grid:4x3")
	if err != nil || len(grid.Nodes) != 12 || len(grid.Links) != 17 || grid.Farthest() != 11 || grid.Hops(0)[11] != 5 {
		t.Errorf("grid: %v, %v", grid, err)
	}
	if line, err := Open("line:3"); err != nil || !slices.Equal(line.Links, []Link{Perfect(0, 1), Perfect(1, 2)}) {
		t.Errorf("line: %v, %v", line, err)
	}
	for _, bad := range []string{"grid", "grid:5", "grid:0x3", "line:-1", "grid:4000000000x4000000000", "absent.json"} {
		if _, err := Open(bad); err == nil {
			t.Errorf("%s opened", bad)
		}
	}
}

func TestBestEchoTakesEachWayApart(t *testing.T) {
	d := Diamond()
	d.Nodes = append(d.Nodes, Node{Name: "deaf"})
	d.Links[0].Delivery, d.Links[1].ReverseDelivery = 0.1, 0.1 // down by the right, up by the left
	d.Links[1].Delivery = 0.5
	d.Links = append(d.Links, Link{A: 4, B: 0, Delivery: 1})
	if best := d.BestEcho(); best[0] != 1 || math.Abs(best[3]-15.0/16) > 1e-9 || best[4] != 0 {
		t.Errorf("got %v", best)
	}
}

func TestLayoutKeepsNodesApart(t *testing.T) {
	for _, top := range []Topology{Grid(6, 4), Line(1), Line(5), Diamond(), {Nodes: make([]Node, 3)}} {
		places, size := top.Layout()
		for i, p := range places {
			if inside := p.X >= 0 && p.X <= size.X && p.Y >= 0 && p.Y <= size.Y; !inside {
				t.Errorf("%v is outside %v", p, size)
			}
			for _, q := range places[:i] {
				if math.Hypot(p.X-q.X, p.Y-q.Y) < 0.5 {
					t.Errorf("%d nodes: %v is on top of %v", len(places), p, q)
				}
			}
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add([]byte(oddIDs))
	f.Add([]byte(linkWith(`"delivery": 0.9, "reverse_rate": "6"`)))
	f.Add([]byte("\xff\xfe{\x00}\x00"))
	f.Fuzz(func(t *testing.T, data []byte) {
		top, err := Parse(data)
		if err != nil {
			return
		}
		for i, n := range top.Nodes {
			if top.Index(n.Name) != i || n.Name == "" || strings.Trim(n.Name, "abcdefghijklmnopqrstuvwxyz0123456789-") != "" {
				t.Errorf("name %q", n.Name)
			}
		}
		for _, l := range top.Links {
			if l.A == l.B {
				t.Errorf("loop %v", l)
			}
		}
		best := top.BestEcho()
		if sane := slices.Min(best) >= 0 && slices.Max(best) == 1; !sane {
			t.Errorf("best echoes %v", best)
		}
	})
}
