# The recipe for OpenWrt's SDK, which must be 25.12 or later for its Go.
# src/internal/pack makes the same packages without one.

include $(TOPDIR)/rules.mk

RECIPE:=$(realpath $(CURDIR))
CHECKOUT:=$(realpath $(RECIPE)/../..)

PKG_NAME:=meshcluster
PKG_VERSION:=$(shell sed -n 's/^const Number = "\(.*\)"/\1/p' $(CHECKOUT)/src/internal/version/version.go)
PKG_RELEASE:=1
PKG_LICENSE:=MIT
PKG_MAINTAINER:=The meshcluster authors

PKG_BUILD_DEPENDS:=golang/host
PKG_FILE_DEPENDS:=$(addprefix $(CHECKOUT)/,src files luci-app-meshcluster)

include $(INCLUDE_DIR)/package.mk
include $(TOPDIR)/feeds/packages/lang/golang/golang-package.mk

# Not the feed's own step, which links to the C library and inlines.
define Build/Compile
	cd $(CHECKOUT)/src && $(GO_PKG_VARS) CGO_ENABLED=0 go build -modcacherw \
		-trimpath -buildvcs=false -gcflags=all=-l -ldflags='-s -w -buildid=' \
		-o $(PKG_BUILD_DIR)/meshcluster ./cmd/meshcluster
endef

define Package/meshcluster/Default
  SECTION:=net
  CATEGORY:=Network
  SUBMENU:=Routing and Redirection
endef

define Package/meshcluster
  $(Package/meshcluster/Default)
  TITLE:=Self-configuring mesh with many gateways
  DEPENDS:=$(GO_ARCH_DEPENDS) +firewall4 +ubus
endef

define Package/meshcluster-router
  $(Package/meshcluster/Default)
  TITLE:=Mesh routes, tunnels and gateways
  DEPENDS:=+meshcluster +kmod-ip6-tunnel +kmod-nf-conntrack-netlink +kmod-nfnetlink-log +kmod-nft-core +kmod-nft-nat
endef

define Package/meshcluster-bootstrap
  $(Package/meshcluster/Default)
  TITLE:=Mesh enrolment and settings
  DEPENDS:=+meshcluster-router
endef

define Package/meshcluster-access
  $(Package/meshcluster/Default)
  TITLE:=Mesh access for clients
  DEPENDS:=+meshcluster-router +kmod-nft-bridge
endef

define Package/meshcluster-relay
  $(Package/meshcluster/Default)
  TITLE:=DHCP for the clients of a mesh
  DEPENDS:=+meshcluster-access
endef

define Package/luci-app-meshcluster
  SECTION:=luci
  CATEGORY:=LuCI
  SUBMENU:=3. Applications
  TITLE:=Mesh status in LuCI
  DEPENDS:=+meshcluster +luci-base
  PKGARCH:=all
endef

Package/meshcluster/conffiles=/etc/config/meshcluster
Package/meshcluster/postinst=$(file <$(RECIPE)/base.postinst)
Package/meshcluster/prerm=$(file <$(RECIPE)/base.prerm)

define Package/meshcluster/install
	$(INSTALL_DIR) $(1)/usr/sbin
	$(INSTALL_BIN) $(PKG_BUILD_DIR)/meshcluster $(1)/usr/sbin/
	$(CP) $(CHECKOUT)/files/. $(1)/
	chmod -R u=rwX,go=rX $(1)
	chmod 0600 $(1)/etc/config/meshcluster
endef

define Role
  Package/$(1)/postinst=$$(file <$(RECIPE)/role.postinst)
  Package/$(1)/postrm=$$(file <$(RECIPE)/role.postrm)
  Package/$(1)/install=$(INSTALL_DIR) $$(1)/usr/sbin && $(LN) meshcluster $$(1)/usr/sbin/$(1)
endef

ROLES:=$(addprefix meshcluster-,router bootstrap access relay)
$(foreach role,$(ROLES),$(eval $(call Role,$(role))))

Package/luci-app-meshcluster/postinst=$(file <$(RECIPE)/luci.postinst)

define Package/luci-app-meshcluster/install
	$(CP) $(CHECKOUT)/luci-app-meshcluster/. $(1)/
	chmod -R u=rwX,go=rX $(1)
endef

$(foreach name,meshcluster $(ROLES) luci-app-meshcluster,$(eval $(call BuildPackage,$(name))))
