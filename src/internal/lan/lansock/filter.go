package lansock

import "golang.org/x/sys/unix"

// What the kernel knows of a packet lies at these offsets (linux/filter.h).
const (
	ancillary   = 0xfffff000
	etherType   = ancillary + 0
	vlanPresent = ancillary + 48
)

// filter passes untagged UDP to a port of each family. It sees packets from
// their IP header on.
func filter(port4, port6 uint16) []unix.SockFilter {
	type test struct {
		size         uint16
		offset, want uint32
	}
	var program []unix.SockFilter
	for _, tests := range [][]test{
		{{unix.BPF_H, etherType, unix.ETH_P_IP}, {unix.BPF_B, 9, unix.IPPROTO_UDP}, {unix.BPF_H, 22, uint32(port4)}, {unix.BPF_B, vlanPresent, 0}},
		{{unix.BPF_H, etherType, unix.ETH_P_IPV6}, {unix.BPF_B, 6, unix.IPPROTO_UDP}, {unix.BPF_H, 42, uint32(port6)}, {unix.BPF_B, vlanPresent, 0}},
	} {
		for i, t := range tests {
			program = append(program,
				unix.SockFilter{Code: unix.BPF_LD | unix.BPF_ABS | t.size, K: t.offset},
				unix.SockFilter{Code: unix.BPF_JMP | unix.BPF_JEQ, K: t.want, Jf: uint8(2*(len(tests)-i) - 1)})
		}
		program = append(program, unix.SockFilter{Code: unix.BPF_RET, K: maxPacket})
	}
	return append(program, unix.SockFilter{Code: unix.BPF_RET})
}
