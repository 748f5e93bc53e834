package daemon

import (
	"slices"
	"time"

	"meshcluster/internal/kernel"
	"meshcluster/internal/mesh"
	"meshcluster/internal/version"
	"meshcluster/internal/view"
)

func (d *Daemon) status() view.Status {
	s := view.Status{Name: d.config.Node.Name, Version: version.Number, State: view.Unconfigured, Devices: []view.Device{}}
	if d.node == nil {
		s.Detail = "run 'meshcluster create', or 'meshcluster join' with an invite"
		return s
	}
	s.Describe(d.node)
	if d.plane.fault != nil {
		s.Fault = d.plane.fault.Error()
	}
	for _, b := range d.config.Backbones {
		s.Devices = append(s.Devices, d.deviceStatus(b.Device, "backbone"))
	}
	if d.node.Member == nil {
		return s // the other devices are not touched yet
	}
	for _, a := range d.config.Access {
		device := d.deviceStatus(a.Device, "access")
		device.Crossed = d.node.Member.Access.Crossed(time.Now(), a.Device)
		s.Devices = append(s.Devices, device)
	}
	for _, u := range d.config.Uplinks {
		device := d.deviceStatus(u.Device, "uplink")
		for _, f := range mesh.Families {
			if d.node.Health.Healthy(u.Device, f) {
				device.State, device.Families = "healthy", append(device.Families, f.String())
			}
		}
		if device.State == "up" {
			device.State = "dead"
		}
		s.Devices = append(s.Devices, device)
	}
	return s
}

func (d *Daemon) deviceStatus(name, role string) view.Device {
	present := d.plane.kernel.Devices()
	switch i := slices.IndexFunc(present, func(k kernel.Device) bool { return k.Name == name }); {
	case i < 0:
		return view.Device{Name: name, Role: role, State: "missing"}
	case present[i].Up:
		return view.Device{Name: name, Role: role, State: "up"}
	default:
		return view.Device{Name: name, Role: role, State: "down"}
	}
}
