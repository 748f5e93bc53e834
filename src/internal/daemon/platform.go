package daemon

// platform keeps OpenWrt's configuration in step with the node.
type platform struct{}
