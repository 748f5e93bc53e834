package topology

import (
	"bytes"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"reflect"
	"unicode/utf16"
)

// decode reads JSON as any editor may have saved it. Its errors name the line.
func decode(data []byte, v any) error {
	data = bytes.TrimPrefix(toUTF8(data), []byte("\uFEFF"))
	err := json.Unmarshal(data, v)
	line := func(offset int64) int { return 1 + bytes.Count(data[:offset], []byte("\n")) }
	if e, ok := errors.AsType[*json.SyntaxError](err); ok {
		return fmt.Errorf("line %d: not JSON: %w", line(e.Offset), e)
	}
	if e, ok := errors.AsType[*json.UnmarshalTypeError](err); ok {
		want := map[reflect.Kind]string{
			reflect.String: "a string", reflect.Slice: "an array", reflect.Map: "an object", reflect.Struct: "an object",
		}
		return fmt.Errorf("line %d: found %s, want %s", line(e.Offset), e.Value, want[e.Type.Kind()])
	}
	return err
}

// toUTF8 knows UTF-16 by its byte-order mark or, since JSON starts with an
// ASCII character, by a zero in the first two bytes.
func toUTF8(data []byte) []byte {
	var order binary.ByteOrder
	switch {
	case len(data) < 2:
		return data
	case data[0] == 0xff && data[1] == 0xfe, data[1] == 0:
		order = binary.LittleEndian
	case data[0] == 0xfe && data[1] == 0xff, data[0] == 0:
		order = binary.BigEndian
	default:
		return data
	}
	units := make([]uint16, len(data)/2)
	for i := range units {
		units[i] = order.Uint16(data[2*i:])
	}
	return []byte(string(utf16.Decode(units)))
}
