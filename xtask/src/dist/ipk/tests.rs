//! The packages' layout, beside what the feed's Makefile gives under a stand-in for the SDK.

use faircast_tests::scratch::Scratch;

use super::*;

/// As much of the SDK as it takes to run the Makefile's steps.
const RULES: &str = r#"
INCLUDE_DIR=$(TOPDIR)
PKG_INSTALL_DIR=$(TOPDIR)
PKG_BUILD_DIR=$(TOPDIR)/$(PKG_NAME)-$(PKG_VERSION)
INSTALL_DIR=install -d
INSTALL_BIN=install
INSTALL_CONF=install -m 600
CP=cp -fpR
LN=ln -sf
Build/Compile/Cargo=cd $(PKG_BUILD_DIR)/$(1); $(CARGO_PKG_VARS); cat $$$$FAIRCAST_EBPF
source:
	cd $(PKG_SOURCE_URL:file://%=%) && echo "$(PKG_HASH) $(PKG_SOURCE)" | sha256sum -c --quiet
	tar -C $(TOPDIR) -xf $(PKG_SOURCE)
	$(subst $$$$,$$,$(call Build/Compile))
define BuildPackage
$(1): export POSTINST=$$(Package/$(1)/postinst)
$(1): export POSTRM=$$(Package/$(1)/postrm)
$(1):
	mkdir -p $(TOPDIR)/sdk/$(1)
	$(call Package/$(1)/install,$(TOPDIR)/sdk/$(1))
	echo "$$$$POSTINST$$$$POSTRM"
endef
"#;

/// Stand-ins for OpenWrt's functions, and for what has been compiled.
const FILES: [(&str, &str); 7] = [
    ("bin/faircastd", "daemon"),
    ("bin/faircast", "tool"),
    ("object", "big-endian"),
    ("rules.mk", RULES),
    ("package.mk", ""),
    ("feeds/packages/lang/rust/rust-package.mk", ""),
    (
        "lib/functions.sh",
        "default_postinst() { echo in $1; }; default_prerm() { echo out $1; }",
    ),
];

#[test]
fn the_packages_are_laid_out_as_the_feed_would() -> Result<()> {
    let scratch = Scratch::new()?;
    let tree = Tree(scratch.to_owned());
    for (path, text) in FILES {
        tree.write(path, text)?;
    }
    let object = (scratch.join("object"), musl::object(Arch::Mips).1);
    feed::build([object], &scratch.join("feed"))?;
    let make = "make -sC feed/faircast TOPDIR=$PWD CONFIG_BIG_ENDIAN=y";
    assert_eq!(tree.sh(&format!("{make} source"))?, "big-endian");
    tree.sh("test -x feed/gluon-faircast/luasrc/lib/gluon/upgrade/500-faircast")?;

    let packages = build(&scratch.join("bin"), Arch::Mips, &scratch.join("out"))?;
    assert_eq!(packages.len(), PACKAGES.len());
    for (file, Package { name, program, .. }) in packages.iter().zip(PACKAGES) {
        ensure_small(file)?;
        let members = tree.sh(&format!("busybox tar -xzvf '{}'", file.display()))?;
        assert_eq!(
            members,
            "./debian-binary\n./data.tar.gz\n./control.tar.gz\n"
        );
        let unpacked = tree.sh(&format!(
            "rm -f post*; mkdir {name}
             busybox tar -xzf data.tar.gz -C {name}; busybox tar -xzf control.tar.gz
             export IPKG_INSTROOT=$PWD; busybox ash postinst; busybox ash prerm; cat control"
        ))?;
        let title = format!("in postinst\nout prerm\nPackage: {name}\n");
        let processor = program.map_or("all", |_| "mips_24kc");
        assert!(
            unpacked.starts_with(&title) && unpacked.contains(&format!("ture: {processor}\n")),
            "{unpacked}"
        );
        if program.is_some() {
            let modes = format!("cd {name}; stat -c %a .$(cat ../conffiles) etc/init.d/{name}");
            assert_eq!(tree.sh(&modes)?, "600\n755\n");
        }

        let words = |text: String| String::from_iter(text.split_whitespace());
        assert_eq!(
            words(tree.sh(&format!("{make} {name}"))?),
            words(tree.sh("cat postinst-pkg postrm || true")?)
        );
        tree.sh(&format!("diff -r --no-dereference {name} sdk/{name} >&2"))?;
        let modes = |top| {
            tree.sh(&format!(
                "find {top}{name} -type f -printf '%P %m\n' | sort"
            ))
        };
        assert_eq!(modes("")?, modes("sdk/")?);
    }
    assert_eq!(tree.sh("cat faircast/usr/bin/faircastctl")?, "daemon");
    Ok(())
}
