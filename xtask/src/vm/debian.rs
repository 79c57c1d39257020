//! Debian's packages, unpacked and never installed. apt works on lists of its own, so this needs
//! no root, and serves any architecture.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};
use faircast_tests::process;

use crate::workspace;

const UNUSED: [&str; 4] = ["share/doc", "share/locale", "share/man", "lib/*/gconv"];

#[derive(Clone, Copy, Debug, Hash, PartialEq, Eq, clap::ValueEnum)]
pub enum Arch {
    #[value(aliases = ["x86-64", "x86_64"])]
    Amd64,
    #[value(alias = "aarch64")]
    Arm64,
    #[value(alias = "armv7")]
    Armhf,
    Mipsel,
    /// Big-endian
    Mips,
}

impl Arch {
    pub fn host() -> Result<Self> {
        match std::env::consts::ARCH {
            "x86_64" => Ok(Self::Amd64),
            "aarch64" => Ok(Self::Arm64),
            other => anyhow::bail!("there is no virtual machine for {other}"),
        }
    }

    /// As Debian spells it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Amd64 => "amd64",
            Self::Arm64 => "arm64",
            Self::Armhf => "armhf",
            Self::Mipsel => "mipsel",
            Self::Mips => "mips",
        }
    }
}

/// A directory with the files of `packages`, without their dependencies.
pub fn unpack(arch: Arch, packages: &[&str]) -> Result<PathBuf> {
    workspace::cached("debian", (arch, packages), |tree| {
        let apt = Apt::update(arch)?;
        for package in packages {
            let mut extract = Command::new("dpkg-deb");
            let archive = apt.download(package)?;
            process::output(extract.arg("--extract").arg(&archive).arg(tree))?;
            fs::remove_file(archive)?;
        }
        Ok(())
    })
}

/// `packages` with all that they need. It is an archive, so that its symbolic links reach the
/// guest as they are.
pub fn system(arch: Arch, packages: &str) -> Result<PathBuf> {
    workspace::cached("system", (arch, packages), |archive| {
        let mut install = vec!["install", "--simulate", "--no-install-recommends"];
        install.extend(packages.split(' '));
        let plan = Apt::update(arch)?.run("apt-get", &install)?;
        let names = plan.lines().filter_map(|line| line.strip_prefix("Inst "));
        let names: Vec<_> = names.filter_map(|rest| rest.split(' ').next()).collect();
        let mut tar = Command::new("tar");
        tar.args(["--create", "--owner=0", "--group=0"])
            .args(UNUSED.map(|path| format!("--exclude=./usr/{path}")))
            .arg("--file")
            .arg(archive)
            .arg(".");
        process::output(tar.current_dir(unpack(arch, &names)?)).map(drop)
    })
}

pub struct Apt {
    arch: Arch,
    state: PathBuf,
    /// Why some lists may be stale. That is no matter if they belong to an unrelated source.
    trouble: Option<anyhow::Error>,
}

impl Apt {
    pub fn update(arch: Arch) -> Result<Self> {
        let state = workspace::target().join("apt").join(arch.name());
        fs::create_dir_all(state.join("lists/partial"))?;
        let mut apt = Self {
            arch,
            state,
            trouble: None,
        };
        apt.trouble = process::output(apt.command("apt-get").arg("update")).err();
        Ok(apt)
    }

    /// The package that a metapackage stands for today.
    pub fn resolve(&self, metapackage: &str) -> Result<String> {
        let listing = self.run("apt-cache", &["depends", metapackage])?;
        let mut lines = listing.lines().map(str::trim);
        let name = lines.find_map(|line| line.strip_prefix("Depends: "));
        let name = name.with_context(|| format!("{metapackage} depends on nothing"))?;
        Ok(name.to_owned())
    }

    /// The path of the `.deb`, which is the caller's to remove. `package` may be `name=version`.
    pub fn download(&self, package: &str) -> Result<PathBuf> {
        eprintln!("fetching {package} for {}", self.arch.name());
        // `'URI' FILE SIZE HASH`, but nothing for a file that is there already.
        self.remove_archives()?;
        let source = self.run("apt-get", &["download", "--print-uris", package])?;
        let file = source.split(' ').nth(1).context("apt named no file")?;
        self.run("apt-get", &["download", package])?;
        Ok(self.state.join(file))
    }

    /// Unpacks the sources of `packages` in `directory`. They come from where the packages do, since
    /// few machines have sources in apt's list.
    pub fn sources(&self, packages: &[&str], directory: &Path) -> Result<()> {
        let format = "--format=deb-src $(REPO_URI) $(RELEASE) $(COMPONENT)";
        let query = [
            "indextargets",
            format,
            "Identifier: Packages",
            "Origin: Debian",
        ];
        let list = self.state.join("sources.list");
        fs::write(&list, self.run("apt-get", &query)?)?;
        let lists = self.state.join("source-lists");
        fs::create_dir_all(lists.join("partial"))?;
        for words in [&["update"][..], &[&["source"], packages].concat()] {
            let mut apt = self.command("apt-get");
            apt.arg(format!("-oDir::Etc::SourceList={}", list.display()))
                .arg(format!("-oDir::State::Lists={}", lists.display()))
                .args([
                    "-oDir::Etc::SourceParts=/dev/null",
                    "-oDir::Cache::pkgcache=",
                ]);
            process::output(apt.args(words).current_dir(directory))?;
        }
        Ok(())
    }

    fn remove_archives(&self) -> Result<()> {
        for entry in fs::read_dir(&self.state)? {
            let path = entry?.path();
            if path.extension().is_some_and(|extension| extension == "deb") {
                fs::remove_file(path)?;
            }
        }
        Ok(())
    }

    pub fn run(&self, program: &str, arguments: &[&str]) -> Result<String> {
        let output = process::output(self.command(program).args(arguments));
        output.with_context(|| match &self.trouble {
            Some(trouble) => format!("cannot get Debian's package lists ({trouble:#})"),
            None => "this needs Debian 12's main and security archives in apt's sources".into(),
        })
    }

    fn command(&self, program: &str) -> Command {
        let mut command = Command::new(program);
        let path = |path: &Path| path.display().to_string();
        for (option, value) in [
            ("Dir::State::Lists", path(&self.state.join("lists"))),
            ("Dir::State::Status", "/dev/null".into()),
            ("Dir::Cache", path(&self.state)),
            // Containers turn this off, and each command then takes seconds.
            ("Dir::Cache::pkgcache", "pkgcache.bin".into()),
            ("APT::Architecture", self.arch.name().into()),
            ("APT::Architectures", self.arch.name().into()),
            ("Acquire::Languages", "none".into()),
        ] {
            command.args(["-o", &format!("{option}={value}")]);
        }
        command.env("LC_ALL", "C").current_dir(&self.state);
        command
    }
}
