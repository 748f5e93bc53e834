package rfc5444

import "encoding/binary"

// AppendHeader starts a packet. Messages are appended after it.
func AppendHeader(b []byte, tlvs TLVs) []byte {
	if len(tlvs) == 0 {
		return append(b, 0)
	}
	return tlvs.append(append(b, packetHasTLVs))
}

// Append encodes the message.
func (m Message) Append(b []byte) []byte {
	start := len(b)
	b = m.TLVs.append(append(b, m.Type, uint8(m.AddrLen-1), 0, 0))
	for _, block := range m.Blocks {
		b = block.append(b)
	}
	binary.BigEndian.PutUint16(b[start+2:], uint16(len(b)-start))
	return b
}

func (ts TLVs) append(b []byte) []byte {
	start := len(b)
	b = append(b, 0, 0)
	for _, t := range ts {
		b = t.append(b, 0)
	}
	return closeTLVBlock(b, start)
}

func (block Block) append(b []byte) []byte {
	head := block.headLength()
	if head == 0 {
		b = append(b, uint8(len(block.Addrs)), 0)
	} else {
		b = append(b, uint8(len(block.Addrs)), addrHasHead, uint8(head))
		b = append(b, block.Addrs[0][:head]...)
	}
	for _, addr := range block.Addrs {
		b = append(b, addr[head:]...)
	}

	start := len(b)
	b = append(b, 0, 0)
	for _, t := range block.TLVs {
		var flags uint8
		if t.Multi && t.First < t.Last && len(t.Value) > 0 {
			flags = tlvIsMultivalue
		}
		switch {
		case t.First == 0 && t.Last == len(block.Addrs)-1:
			b = t.append(b, flags)
		case t.First == t.Last:
			b = t.append(b, tlvHasSingleIndex, uint8(t.First))
		default:
			b = t.append(b, flags|tlvHasMultiIndex, uint8(t.First), uint8(t.Last))
		}
	}
	return closeTLVBlock(b, start)
}

// headLength is the length of the addresses' common head, if that saves space.
func (block Block) headLength() int {
	first := block.Addrs[0]
	head := len(first) - 1
	for _, addr := range block.Addrs[1:] {
		n := 0
		for n < head && addr[n] == first[n] {
			n++
		}
		head = n
	}
	if head*(len(block.Addrs)-1) <= 1 {
		return 0
	}
	return head
}

func (t TLV) append(b []byte, flags uint8, index ...uint8) []byte {
	at := len(b) + 1
	b = append(b, t.Type, flags)
	if t.Extension != 0 {
		b[at] |= tlvHasExtension
		b = append(b, t.Extension)
	}
	b = append(b, index...)
	switch {
	case len(t.Value) > 0xff:
		b[at] |= tlvHasValue | tlvHasLongLength
		b = binary.BigEndian.AppendUint16(b, uint16(len(t.Value)))
	case len(t.Value) > 0:
		b[at] |= tlvHasValue
		b = append(b, uint8(len(t.Value)))
	}
	return append(b, t.Value...)
}

func closeTLVBlock(b []byte, start int) []byte {
	binary.BigEndian.PutUint16(b[start:], uint16(len(b)-start-2))
	return b
}
