package mdns

import (
	"crypto/sha256"
	"encoding/binary"
)

const (
	bytesPerName = 2
	minFilter    = 16
	maxFilter    = 1024
)

// digest stands for a name, a record or a filter.
type digest [8]byte

func digestOf[T ~string | ~[]byte](v T) digest {
	sum := sha256.Sum256([]byte(v))
	return digest(sum[:])
}

// filter is a Bloom filter, so that all of a node's names fit one message. It
// errs for about one name in 400, and in 40 when the node has maxNames.
type filter []byte

func filterOf[V any](topics map[name]V) filter {
	if len(topics) == 0 {
		return nil
	}
	f := make(filter, min(max(bytesPerName*len(topics), minFilter), maxFilter))
	for topic := range topics {
		for _, bit := range f.bits(digestOf(topic)) {
			f[bit/8] |= 1 << (bit % 8)
		}
	}
	return f
}

func (f filter) bits(d digest) (bits [4]int) {
	for i := range bits {
		bits[i] = int(binary.BigEndian.Uint16(d[2*i:])) % (8 * len(f))
	}
	return bits
}

func (f filter) has(topic digest) bool {
	if len(f) == 0 {
		return false
	}
	for _, bit := range f.bits(topic) {
		if f[bit/8]&(1<<(bit%8)) == 0 {
			return false
		}
	}
	return true
}
