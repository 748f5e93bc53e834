// Package rfc5444 reads and writes the generalized MANET packet format.
//
// It reads everything that the RFC allows. It writes addresses with a common
// head and no prefix lengths, which is all that meshcluster needs. Parsed
// values alias the input.
package rfc5444

// TLV is an attribute of a packet or a message.
type TLV struct {
	Type, Extension uint8
	Value           []byte
}

// TLVs is a TLV block.
type TLVs []TLV

// Find returns the value of the first TLV of a type that has no extension.
func (ts TLVs) Find(typ uint8) ([]byte, bool) {
	for _, t := range ts {
		if t.Type == typ && t.Extension == 0 {
			return t.Value, true
		}
	}
	return nil, false
}

// Message is one message, without the optional header fields: those are checked
// and skipped.
type Message struct {
	Type    uint8
	AddrLen int // 1 to 16
	TLVs    TLVs
	Blocks  []Block
}

// Block is an address block with its attributes. It has 1 to 255 addresses.
type Block struct {
	Addrs [][]byte
	TLVs  []AddrTLV
}

// AddrTLV is an attribute of the addresses First to Last of a block.
type AddrTLV struct {
	TLV
	First, Last int
	// Multi divides Value equally between the addresses.
	Multi bool
}

// Find returns the value that a TLV type gives to the block's i-th address.
func (b Block) Find(typ uint8, i int) ([]byte, bool) {
	for _, t := range b.TLVs {
		if t.Type != typ || t.Extension != 0 || i < t.First || i > t.Last {
			continue
		}
		if !t.Multi {
			return t.Value, true
		}
		size := len(t.Value) / (t.Last - t.First + 1)
		return t.Value[(i-t.First)*size:][:size], true
	}
	return nil, false
}

// The flag bits of section 5.
const (
	packetHasSeq  = 0x08
	packetHasTLVs = 0x04

	messageHasOriginator = 0x80
	messageHasHopLimit   = 0x40
	messageHasHopCount   = 0x20
	messageHasSeq        = 0x10

	addrHasHead         = 0x80
	addrHasFullTail     = 0x40
	addrHasZeroTail     = 0x20
	addrHasSinglePrefix = 0x10
	addrHasMultiPrefix  = 0x08

	tlvHasExtension   = 0x80
	tlvHasSingleIndex = 0x40
	tlvHasMultiIndex  = 0x20
	tlvHasValue       = 0x10
	tlvHasLongLength  = 0x08
	tlvIsMultivalue   = 0x04
)
