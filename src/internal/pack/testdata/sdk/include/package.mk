# Writes each package's files to $(OUT)/NAME/root, and the rest beside them.
.PHONY: all
all:

define BuildPackage
$(eval PKGARCH :=)
$(eval $(Package/$(1)))
$(shell mkdir -p $(OUT)/$(1)/root)
$(foreach field,TITLE SECTION DEPENDS PKGARCH PKG_VERSION PKG_LICENSE PKG_MAINTAINER,$(file >$(OUT)/$(1)/$(field),$($(field))))
$(foreach part,conffiles postinst prerm postrm,$(file >$(OUT)/$(1)/$(part),$(Package/$(1)/$(part))))
.PHONY: $(1)
all: $(1)
$(1):
	$(call Package/$(1)/install,$(OUT)/$(1)/root)
endef
