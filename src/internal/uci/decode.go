package uci

import (
	"encoding/binary"
	"errors"
	"strings"
	"unicode/utf16"
)

// MaxSize bounds a file, in bytes.
const MaxSize = 1 << 20

// decode undoes what editors do to a file and libuci cannot read: a byte-order
// mark, Notepad's UTF-16, and lines that end in a bare carriage return.
func decode(data []byte) (string, error) {
	if len(data) > MaxSize {
		return "", errors.New("larger than 1 MiB, which is too large for a configuration file")
	}
	text := string(data)
	switch {
	case len(data)%2 == 0 && strings.HasPrefix(text, "\xff\xfe"):
		text = fromUTF16(data, binary.LittleEndian)
	case len(data)%2 == 0 && strings.HasPrefix(text, "\xfe\xff"):
		text = fromUTF16(data, binary.BigEndian)
	}
	if strings.Contains(text, "\x00") {
		return "", errors.New("holds NUL bytes, so it is damaged or in an unknown encoding; save it as UTF-8 text")
	}
	if !strings.Contains(text, "\n") {
		text = strings.ReplaceAll(text, "\r", "\n")
	}
	return strings.TrimLeft(text, "\ufeff"), nil
}

func fromUTF16(data []byte, order binary.ByteOrder) string {
	units := make([]uint16, len(data)/2)
	for i := range units {
		units[i] = order.Uint16(data[2*i:])
	}
	return string(utf16.Decode(units))
}
