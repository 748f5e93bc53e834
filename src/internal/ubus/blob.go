package ubus

import (
	"encoding/binary"
	"errors"
)

// A blob is libubox's attribute: a big-endian word of a flag, a 7-bit id and a
// 24-bit length, then the payload. The length counts the word, but not the
// padding to four bytes that follows.
type blob struct {
	id      uint8 // with the flag
	payload []byte
}

const (
	wordSize   = 4
	lengthMask = 1<<24 - 1
)

var errMalformed = errors.New("malformed ubus message")

func padded(n int) int { return (n + wordSize - 1) &^ (wordSize - 1) }

func pad(b []byte) []byte { return append(b, make([]byte, padded(len(b))-len(b))...) }

func word(n uint32) []byte { return binary.BigEndian.AppendUint32(nil, n) }

func cString(s string) []byte { return append([]byte(s), 0) }

func appendBlob(b []byte, id uint8, payload []byte) []byte {
	b = binary.BigEndian.AppendUint32(b, uint32(id)<<24|uint32(wordSize+len(payload))&lengthMask)
	return pad(append(b, payload...))
}

// cutBlob splits the first blob off a sequence of them.
func cutBlob(b []byte) (first blob, rest []byte, err error) {
	if len(b) < wordSize {
		return blob{}, nil, errMalformed
	}
	length := int(binary.BigEndian.Uint32(b) & lengthMask)
	if length < wordSize || length > len(b) {
		return blob{}, nil, errMalformed
	}
	return blob{b[0], b[wordSize:length]}, b[min(padded(length), len(b)):], nil
}
