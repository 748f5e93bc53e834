package radio

import (
	"errors"
	"fmt"

	"github.com/mdlayher/genetlink"
	"github.com/mdlayher/netlink"
	"github.com/mdlayher/wifi"
	"golang.org/x/sys/unix"

	"meshcluster/internal/mesh"
)

// Signals adds the signal of each station of a device that IsRadio, in dBm.
func (d *Drivers) Signals(index int, signals map[mesh.MAC]int) error {
	stations, err := d.client.StationInfo(&wifi.Interface{Index: index})
	for _, s := range stations {
		if len(s.HardwareAddr) == len(mesh.MAC{}) {
			signals[mesh.MAC(s.HardwareAddr)] = s.Signal
		}
	}
	return err
}

// Station is news of one that has joined or left an access point.
type Station struct {
	MAC    mesh.MAC
	Joined bool
}

// Stations is a socket for that news from one device.
type Stations struct {
	conn  *genetlink.Conn
	index int
}

// ListenStations is for a device that IsRadio.
func ListenStations(index int) (*Stations, error) {
	c, err := genetlink.Dial(nil)
	if err != nil {
		return nil, err
	}
	family, err := c.GetFamily(unix.NL80211_GENL_NAME)
	for _, group := range family.Groups {
		if group.Name == unix.NL80211_MULTICAST_GROUP_MLME {
			err = c.JoinGroup(group.ID)
		}
	}
	if err != nil {
		return nil, errors.Join(fmt.Errorf("listen for stations: %w", err), c.Close())
	}
	return &Stations{c, index}, nil
}

// Read waits for news, and may return none. Some may be lost.
func (s *Stations) Read() (news []Station, err error) {
	messages, _, err := s.conn.Receive()
	if errors.Is(err, unix.ENOBUFS) {
		return nil, nil
	}
	for _, m := range messages {
		if station, index := parseStation(m); index == s.index {
			news = append(news, station)
		}
	}
	return news, err
}

// Close ends a Read that is under way.
func (s *Stations) Close() error { return s.conn.Close() }

// parseStation returns the device zero for other news.
func parseStation(m genetlink.Message) (s Station, index int) {
	s.Joined = m.Header.Command == unix.NL80211_CMD_NEW_STATION
	d, err := netlink.NewAttributeDecoder(m.Data)
	for err == nil && d.Next() {
		switch d.Type() {
		case unix.NL80211_ATTR_IFINDEX:
			index = int(d.Uint32())
		case unix.NL80211_ATTR_MAC:
			copy(s.MAC[:], d.Bytes())
		}
	}
	if !s.MAC.Unicast() || !s.Joined && m.Header.Command != unix.NL80211_CMD_DEL_STATION {
		return s, 0
	}
	return s, index
}
