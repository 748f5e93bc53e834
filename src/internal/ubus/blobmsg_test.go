package ubus

import (
	"bytes"
	"encoding/json"
	"math"
	"reflect"
	"slices"
	"strings"
	"testing"
)

func TestEncodesAsLibubox(t *testing.T) {
	content, err := encodeTable(json.RawMessage(`{"value":` + sampleJSON + `}`))
	must(t, err)
	if !slices.ContainsFunc(samples(t), func(s sample) bool { return s.fromBus && bytes.HasSuffix(s.data, content) }) {
		t.Errorf("the ubus command did not send %x", content)
	}
}

func TestNothingTurnsNegativeOrIsCut(t *testing.T) {
	content, err := encodeTable(map[string]any{
		"31": math.MaxInt32, "32": uint32(math.MaxUint32), "64": uint64(math.MaxUint64), "text": "a\x00b",
	})
	must(t, err)
	got, err := decodeTable(content, 0)
	want := map[string]any{"31": int32(math.MaxInt32), "32": int64(math.MaxUint32), "64": float64(math.MaxUint64), "text": "a\uFFFDb"}
	if err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("got %v, %v", got, err)
	}
}

func TestRefusesWhatDoesNotFit(t *testing.T) {
	for _, text := range []string{`[]`, `null`, `{"a":1e999}`, `{"` + strings.Repeat("a", 1<<16) + `":1}`,
		strings.Repeat(`{"a":`, maxDepth+1) + "1" + strings.Repeat("}", maxDepth+1)} {
		if _, err := encodeTable(json.RawMessage(text)); err == nil {
			t.Errorf("encoded %.40s", text)
		}
	}
	var deep []byte
	for range maxDepth + 1 {
		deep = appendBlob(nil, blobmsgFlag|typeTable, append(make([]byte, wordSize), deep...))
	}
	if _, err := decodeTable(deep, 0); err == nil {
		t.Error("decoded too deep a table")
	}
}

func FuzzMessage(f *testing.F) {
	for _, s := range samples(f) {
		f.Add(s.data)
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		m, err := readMessage(bytes.NewReader(data))
		if err != nil {
			return
		}
		if again, err := readMessage(bytes.NewReader(m.encode())); err != nil || !reflect.DeepEqual(again, m) {
			t.Errorf("%+v became %+v, %v", m, again, err)
		}
		if args, err := argsOf(m.attrs[attrData]); err == nil && !json.Valid(args) {
			t.Errorf("the arguments are %s", args)
		}
	})
}

func FuzzJSON(f *testing.F) {
	f.Add([]byte(sampleJSON))
	f.Fuzz(func(t *testing.T, text []byte) {
		content, err := encodeTable(json.RawMessage(text))
		if err != nil {
			return
		}
		table, err := decodeTable(content, 0)
		must(t, err)
		back, err := json.Marshal(table)
		must(t, err)
		var got, want any
		if json.Unmarshal(text, &want) != nil || bytes.Contains(text, []byte(`\u0000`)) {
			return
		}
		if err := json.Unmarshal(back, &got); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%s became %s", text, back)
		}
	})
}
