# For OpenWrt's SDK or build tree, in the feed that `cargo xtask dist` writes.

include $(TOPDIR)/rules.mk

PKG_NAME:=faircast
PKG_VERSION:=0.1.0
PKG_RELEASE:=1

# `cargo xtask dist` fills these two in. The archive also holds the eBPF objects, since OpenWrt has
# no bpf-linker.
PKG_SOURCE:=
PKG_HASH:=
PKG_SOURCE_URL:=file://$(CURDIR)

PKG_MAINTAINER:=The FairCast authors
PKG_LICENSE:=MIT OR Apache-2.0
PKG_LICENSE_FILES:=LICENSE-MIT LICENSE-APACHE

PKG_BUILD_DEPENDS:=rust/host
PKG_BUILD_PARALLEL:=1
PKG_BUILD_FLAGS:=no-mips16

include $(INCLUDE_DIR)/package.mk
include $(TOPDIR)/feeds/packages/lang/rust/rust-package.mk

CARGO_PKG_PROFILE:=router
CARGO_PKG_VARS+=FAIRCAST_EBPF=$(PKG_BUILD_DIR)/faircast-bpf$(if $(CONFIG_BIG_ENDIAN),eb,el).o
RUST_PKG_FEATURES:=router

define Package/faircast
  SECTION:=net
  CATEGORY:=Network
  TITLE:=Fair streaming over Wi-Fi meshes
  DEPENDS:=$(RUST_ARCH_DEPENDS) +LINUX_5_15:kmod-sched-core +LINUX_5_15:kmod-sched-bpf
  USERID:=faircast:faircast
endef

define Package/faircast/description
  On a Wi-Fi mesh, a stream in a bad spot starves while its neighbours take the air. FairCast lets
  it ask them to yield, and drops the packets that matter least.
endef

define Package/faircast-streams
  SECTION:=net
  CATEGORY:=Network
  TITLE:=Rate-controlled streams and an RTP gateway
  DEPENDS:=$(RUST_ARCH_DEPENDS)
endef

define Package/faircast-streams/description
  Carries streams across lossy links at the rate that they can bear, and gives each wireless
  receiver as much of an RTP stream as its link can carry.
endef

define Package/luci-app-faircast
  SECTION:=luci
  CATEGORY:=LuCI
  SUBMENU:=3. Applications
  TITLE:=FairCast's pages for LuCI
  DEPENDS:=+luci-base +faircast
  PKGARCH:=all
endef

define Package/luci-app-faircast/description
  FairCast's settings and classes, its status and flows, the whole mesh, and its doctor.
endef

define Package/faircast/conffiles
/etc/config/faircast
endef

define Package/faircast-streams/conffiles
/etc/config/faircast-streams
endef

# rpcd finds and forgets plugins and ACLs only when it reloads.
define Package/faircast/postinst
#!/bin/sh
[ -n "$$IPKG_INSTROOT" ] || [ ! -x /etc/init.d/rpcd ] || /etc/init.d/rpcd reload
endef

Package/faircast/postrm=$(Package/faircast/postinst)
Package/luci-app-faircast/postinst=$(Package/faircast/postinst)
Package/luci-app-faircast/postrm=$(Package/faircast/postinst)

define Build/Compile
	$(call Build/Compile/Cargo,faircast-user,--no-default-features)
endef

# $(2) is the package, and $(3) its program.
define install_service
	$(INSTALL_DIR) $(1)/usr/bin $(1)/etc/faircast
	$(INSTALL_BIN) $(PKG_INSTALL_DIR)/bin/$(3) $(1)/usr/bin/
	$(CP) ./files/$(2)/. $(1)/
	$(INSTALL_CONF) ./files/$(2)/etc/config/$(2) $(1)/etc/config/
endef

define Package/faircast/install
	$(call install_service,$(1),faircast,faircastd)
	$(LN) faircastd $(1)/usr/bin/faircastctl
endef

define Package/faircast-streams/install
	$(call install_service,$(1),faircast-streams,faircast)
endef

define Package/luci-app-faircast/install
	$(CP) ./files/luci-app-faircast/. $(1)/
endef

$(eval $(call BuildPackage,faircast))
$(eval $(call BuildPackage,faircast-streams))
$(eval $(call BuildPackage,luci-app-faircast))
