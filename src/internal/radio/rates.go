// Package radio asks drivers what a device is and how fast it sends.
package radio

import (
	"github.com/mdlayher/wifi"

	"meshcluster/internal/mesh"
)

// Drivers talks to nl80211. The zero value is ready, also on a kernel that has
// no radios.
type Drivers struct{ client *wifi.Client }

// IsRadio reports whether a device is a Wi-Fi interface.
func (d *Drivers) IsRadio(index int) bool {
	if d.client == nil {
		client, err := wifi.New()
		if err != nil {
			return false // cfg80211 is not loaded, so far
		}
		d.client = client
	}
	interfaces, _ := d.client.Interfaces() // none on failure
	for _, i := range interfaces {
		if i.Index == index {
			return true
		}
	}
	return false
}

// Rates gives the kbit/s at which a device that IsRadio sends to each station.
func (d *Drivers) Rates(index int) (map[mesh.MAC]uint32, error) {
	stations, err := d.client.StationInfo(&wifi.Interface{Index: index})
	rates := map[mesh.MAC]uint32{}
	for _, s := range stations {
		if len(s.HardwareAddr) == len(mesh.MAC{}) && s.TransmitBitrate > 0 {
			rates[mesh.MAC(s.HardwareAddr)] = uint32(s.TransmitBitrate / 1000)
		}
	}
	return rates, err
}

// Close releases the socket, if one was opened.
func (d *Drivers) Close() error {
	if d.client == nil {
		return nil
	}
	return d.client.Close()
}
