# Stands in for OpenWrt's ImageBuilder in ci/test-packages.

info:
	@echo 'Current Target: "ath79/generic"'
	@echo 'Default Packages: base-files firewall4 wpad-basic-mbedtls'
	@echo 'Available Profiles:'
	@printf '%s:\n    A router\n    Packages: %s\n    hasImageMetadata: 1\n' \
		plain 'kmod-usb2' \
		openssl '-wpad-basic-mbedtls wpad-basic-openssl' \
		wired '-wpad-basic-mbedtls'

image:
	rm -rf given
	mkdir given
	echo $(PACKAGES) >given/packages
	cp -a $(FILES) given/files
