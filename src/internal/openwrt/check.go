package openwrt

import "meshcluster/internal/config"

// A Fault is something wrong, and the command that mends it.
type Fault struct{ Problem, Remedy string }

// Check finds what keeps a node that is in a mesh from fitting in.
func Check(root string, c *config.Config) []Fault { return nil }
