package rfc5444

import (
	"bytes"
	"encoding/hex"
	"reflect"
	"strings"
	"testing"
)

func unhex(s string) []byte {
	b, err := hex.DecodeString(strings.Join(strings.Fields(s), ""))
	if err != nil {
		panic(err)
	}
	return b
}

// everyFeature has each optional field that this package reads but never writes.
var everyFeature = unhex(`
	0c 1234 0004 07 10 01 aa
	e1 f3 0039 c0000201 40 02 0007
		0007 09 98 05 0002 bbcc
		02 d0 01 0a 01 01 0001 0002 20   0000
		02 a8 01 0a 02 03 04 10 10   000c 01 50 01 01 dd 02 34 00 01 02 ee ff`)

func TestReadsEveryFeature(t *testing.T) {
	tlvs, body, err := ParseHeader(everyFeature)
	if want := (TLVs{{Type: 7, Value: []byte{0xaa}}}); err != nil || !reflect.DeepEqual(tlvs, want) {
		t.Fatalf("header: %v, %v", tlvs, err)
	}
	got, err := ParseMessages(body)
	want := []Message{{
		Type: 0xe1, AddrLen: 4, TLVs: TLVs{{9, 5, []byte{0xbb, 0xcc}}},
		Blocks: []Block{
			{Addrs: [][]byte{{10, 0, 1, 1}, {10, 0, 2, 1}}},
			{Addrs: [][]byte{{10, 3, 0, 0}, {10, 4, 0, 0}}, TLVs: []AddrTLV{
				{TLV{1, 0, []byte{0xdd}}, 1, 1, false},
				{TLV{2, 0, []byte{0xee, 0xff}}, 0, 1, true},
			}},
		},
	}}
	if err != nil || !reflect.DeepEqual(got, want) {
		t.Fatalf("got  %v, %v\nwant %v", got, err, want)
	}
	if _, found := got[0].TLVs.Find(9); found {
		t.Error("a TLV with an extension was taken for the plain type")
	}
	if _, found := got[0].Blocks[1].Find(1, 0); found {
		t.Error("a TLV applies outside its index")
	}
	if value, _ := got[0].Blocks[1].Find(2, 1); !bytes.Equal(value, []byte{0xff}) {
		t.Errorf("the second of two values is %x", value)
	}
}

func TestRefusesMalformedMessages(t *testing.T) {
	for name, data := range map[string]string{
		"size below the header":  "01 01 0003",
		"size beyond the packet": "01 01 0008 0000",
		"no TLV block":           "01 01 0004",
		"TLV beyond its block":   "01 01 000a 0003 01 10 01 aa",
		"index in a message TLV": "01 01 0009 0003 01 40 00",
		"no addresses":           "01 01 000a 0000 00 00 0000",
		"head too long":          "01 01 000e 0000 01 80 03 aabbcc 0000",
		"both tails":             "01 01 000d 0000 01 60 00 aabb 0000",
		"index out of range":     "01 01 000f 0000 01 00 aabb 0003 01 40 01",
		"uneven values":          "01 01 0012 0000 02 00 aabbccdd 0004 01 14 01 aa",
		"too many addresses":     "01 01 0029 0000" + strings.Repeat("ff 80 02 aabb 0000", 5),
	} {
		if _, err := ParseMessages(unhex(data)); err == nil {
			t.Errorf("%s: accepted", name)
		}
	}
	if _, _, err := ParseHeader([]byte{0x10}); err == nil {
		t.Error("version 1 was accepted")
	}
}

func FuzzParse(f *testing.F) {
	f.Add(everyFeature)
	f.Fuzz(func(t *testing.T, packet []byte) {
		_, body, _ := ParseHeader(packet)
		messages, _ := ParseMessages(body)
		for _, m := range messages {
			once := m.Append(nil)
			again, err := ParseMessages(once)
			if err != nil || !bytes.Equal(again[0].Append(nil), once) {
				t.Fatalf("%v is written as %x, and read back as %v, %v", m, once, again, err)
			}
			for b, block := range m.Blocks {
				if !reflect.DeepEqual(block.Addrs, again[0].Blocks[b].Addrs) {
					t.Fatalf("%x became %x", block.Addrs, again[0].Blocks[b].Addrs)
				}
			}
		}
	})
}
