package radio

import (
	"unsafe"

	"golang.org/x/sys/unix"
)

// CableKbit is the speed that an Ethernet device has negotiated, or zero. It
// does not read sysfs, which may show another network namespace.
func CableKbit(device string) uint32 {
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return 0
	}
	defer unix.Close(fd)

	command := struct { // struct ethtool_cmd
		cmd     uint32
		_       [8]byte
		speedLo uint16
		_       [14]byte
		speedHi uint16
		_       [14]byte
	}{cmd: unix.ETHTOOL_GSET}
	request := struct { // struct ifreq
		name [unix.IFNAMSIZ]byte
		data unsafe.Pointer
		_    [16]byte
	}{data: unsafe.Pointer(&command)}
	copy(request.name[:unix.IFNAMSIZ-1], device)

	_, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(fd), unix.SIOCETHTOOL, uintptr(unsafe.Pointer(&request)))
	mbit := uint32(command.speedHi)<<16 | uint32(command.speedLo)
	if errno != 0 || int32(mbit) == unix.SPEED_UNKNOWN {
		return 0
	}
	return mbit * 1000
}
