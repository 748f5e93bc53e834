package openwrt

// Undo removes all that the daemon added. It does nothing off OpenWrt.
func Undo(root string) error { return nil }
