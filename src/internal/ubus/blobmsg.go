package ubus

import (
	"bytes"
	"encoding/binary"
	"encoding/json"
	"errors"
	"math"
	"strings"
)

// A blobmsg is a blob with the flag set. Its id is a type, and its payload a
// name (length, text, NUL, padding) and then a value.
const blobmsgFlag = 0x80

// The types of blobmsg.
const (
	typeNull = iota
	typeArray
	typeTable
	typeString
	typeInt64
	typeInt32
	typeInt16
	typeBool
	typeDouble
)

const (
	nameLengthSize = 2
	maxDepth       = 32
)

var errUnfit = errors.New("ubus carries only JSON objects, of limited depth and with short names")

// encodeTable turns what marshals as a JSON object into a table's content, with
// the fields in the same order.
func encodeTable(v any) ([]byte, error) {
	text, err := json.Marshal(v)
	if err != nil {
		return nil, err
	}
	d := json.NewDecoder(bytes.NewReader(text))
	d.UseNumber()
	kind, content, err := encodeValue(d, 0)
	if err == nil && kind != typeTable {
		err = errUnfit
	}
	return content, err
}

func encodeValue(d *json.Decoder, depth int) (kind uint8, value []byte, err error) {
	token, err := d.Token()
	switch t := token.(type) {
	case json.Delim:
		if kind = typeArray; t == '{' {
			kind = typeTable
		}
		value, err = encodeMembers(d, kind, depth+1)
		return kind, value, err
	case string:
		return typeString, cString(withoutNUL(t)), nil
	case json.Number:
		return encodeNumber(t)
	case bool:
		if t {
			return typeBool, []byte{1}, nil
		}
		return typeBool, []byte{0}, nil
	}
	return typeNull, nil, err
}

func encodeMembers(d *json.Decoder, container uint8, depth int) (content []byte, err error) {
	for d.More() {
		var name string
		if container == typeTable {
			token, err := d.Token()
			if err != nil {
				return nil, err
			}
			name = withoutNUL(token.(string))
		}
		if depth > maxDepth || len(name) > math.MaxUint16 {
			return nil, errUnfit
		}
		kind, value, err := encodeValue(d, depth)
		if err != nil {
			return nil, err
		}
		header := append(binary.BigEndian.AppendUint16(nil, uint16(len(name))), cString(name)...)
		content = appendBlob(content, blobmsgFlag|kind, append(pad(header), value...))
	}
	_, err = d.Token()
	return content, err
}

// encodeNumber takes the first type that holds the number. ubus's integers are
// all signed.
func encodeNumber(number json.Number) (kind uint8, value []byte, err error) {
	switch n, err := number.Int64(); {
	case err == nil && n == int64(int32(n)):
		return typeInt32, word(uint32(n)), nil
	case err == nil:
		return typeInt64, binary.BigEndian.AppendUint64(nil, uint64(n)), nil
	}
	f, err := number.Float64()
	return typeDouble, binary.BigEndian.AppendUint64(nil, math.Float64bits(f)), err
}

// withoutNUL keeps a C program from seeing only the start of a text.
func withoutNUL(s string) string { return strings.ReplaceAll(s, "\x00", "\uFFFD") }

// decodeTable turns a table's content into what encoding/json can marshal.
func decodeTable(content []byte, depth int) (map[string]any, error) {
	table := map[string]any{}
	return table, decodeMembers(content, depth, func(name string, v any) { table[name] = v })
}

func decodeMembers(content []byte, depth int, add func(name string, v any)) error {
	for len(content) > 0 {
		b, rest, err := cutBlob(content)
		if err != nil || b.id&blobmsgFlag == 0 || len(b.payload) < nameLengthSize || depth >= maxDepth {
			return errMalformed
		}
		nameEnd := nameLengthSize + int(binary.BigEndian.Uint16(b.payload))
		if padded(nameEnd+1) > len(b.payload) || b.payload[nameEnd] != 0 {
			return errMalformed
		}
		v, err := decodeValue(b.id&^blobmsgFlag, b.payload[padded(nameEnd+1):], depth+1)
		if err != nil {
			return err
		}
		add(string(b.payload[nameLengthSize:nameEnd]), v)
		content = rest
	}
	return nil
}

func decodeValue(kind uint8, value []byte, depth int) (any, error) {
	switch size := len(value); {
	case kind == typeNull:
		return nil, nil
	case kind == typeArray:
		array := []any{}
		err := decodeMembers(value, depth, func(_ string, v any) { array = append(array, v) })
		return array, err
	case kind == typeTable:
		return decodeTable(value, depth)
	case kind == typeString && size > 0 && value[size-1] == 0:
		return string(value[:bytes.IndexByte(value, 0)]), nil
	case kind == typeInt64 && size == 8:
		return int64(binary.BigEndian.Uint64(value)), nil
	case kind == typeInt32 && size == 4:
		return int32(binary.BigEndian.Uint32(value)), nil
	case kind == typeInt16 && size == 2:
		return int16(binary.BigEndian.Uint16(value)), nil
	case kind == typeBool && size == 1:
		return value[0] != 0, nil
	case kind == typeDouble && size == 8:
		return math.Float64frombits(binary.BigEndian.Uint64(value)), nil
	}
	return nil, errMalformed
}
