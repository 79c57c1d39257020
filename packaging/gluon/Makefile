include $(TOPDIR)/rules.mk

PKG_NAME:=gluon-faircast
PKG_VERSION:=1
PKG_LICENSE:=MIT OR Apache-2.0

include $(TOPDIR)/../package/gluon.mk

define Package/gluon-faircast
  TITLE:=FairCast on the mesh radios, set up from site.conf
  DEPENDS:=+gluon-core +faircast
endef

$(eval $(call BuildPackageGluon,gluon-faircast))
