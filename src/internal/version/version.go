// Package version holds the release number, for the programs and the packages.
package version

// Number is valid for both opkg and apk.
const Number = "0.1.0"
