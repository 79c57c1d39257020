# For OpenWrt's SDK or build tree. docs/reference/openwrt.md has the steps.

include $(TOPDIR)/rules.mk

PKG_NAME:=faircast
PKG_VERSION:=0.1.0
PKG_RELEASE:=1
PKG_LICENSE:=MIT OR Apache-2.0
PKG_LICENSE_FILES:=LICENSE-MIT LICENSE-APACHE

PKG_BUILD_DEPENDS:=rust/host
PKG_BUILD_PARALLEL:=1
PKG_BUILD_FLAGS:=no-mips16

# The checkout that this folder is in, even if the feed holds a link to the folder.
FAIRCAST_SOURCE?=$(realpath $(CURDIR)/../..)
# The feed has no bpf-linker, so the eBPF object comes from `cargo xtask dist`, of the same commit.
FAIRCAST_OBJECTS?=$(FAIRCAST_SOURCE)/target/dist/openwrt
FAIRCAST_OBJECT=$(FAIRCAST_OBJECTS)/faircast-bpf$(if $(CONFIG_BIG_ENDIAN),eb,el).o

include $(INCLUDE_DIR)/package.mk
include $(TOPDIR)/feeds/packages/lang/rust/rust-package.mk

CARGO_PKG_PROFILE:=router
CARGO_PKG_VARS+=FAIRCAST_EBPF=$(FAIRCAST_OBJECT)
RUST_PKG_FEATURES:=router

define Package/faircast
  SECTION:=net
  CATEGORY:=Network
  TITLE:=Fair streaming over Wi-Fi meshes
  DEPENDS:=$(RUST_ARCH_DEPENDS)
endef

define Package/faircast-streams
  SECTION:=net
  CATEGORY:=Network
  TITLE:=Rate-controlled streams and an RTP gateway
  DEPENDS:=$(RUST_ARCH_DEPENDS)
endef

define Package/faircast/conffiles
/etc/config/faircast
endef

define Package/faircast-streams/conffiles
/etc/config/faircast-streams
endef

define Package/faircast/postinst
#!/bin/sh
[ -n "$$IPKG_INSTROOT" ] || [ ! -x /etc/init.d/rpcd ] || /etc/init.d/rpcd reload
endef

define Build/Prepare
	mkdir -p $(PKG_BUILD_DIR)
	$(TAR) -C $(FAIRCAST_SOURCE) --exclude=target --exclude=.git -cf - . | $(TAR) -C $(PKG_BUILD_DIR) -xf -
endef

define Build/Compile
	$(call Build/Compile/Cargo,faircast-user,--no-default-features)
endef

define Package/faircast/install
	$(INSTALL_DIR) $(1)/usr/bin
	$(INSTALL_BIN) $(PKG_INSTALL_DIR)/bin/faircastd $(1)/usr/bin/
	$(LN) faircastd $(1)/usr/bin/faircastctl
	$(CP) ./files/faircast/. $(1)/
endef

define Package/faircast-streams/install
	$(INSTALL_DIR) $(1)/usr/bin
	$(INSTALL_BIN) $(PKG_INSTALL_DIR)/bin/faircast $(1)/usr/bin/
	$(CP) ./files/faircast-streams/. $(1)/
endef

$(eval $(call BuildPackage,faircast))
$(eval $(call BuildPackage,faircast-streams))
