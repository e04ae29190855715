//! Combines the flags: defaults that depend on other flags, and lists that must agree in length.

use std::fmt::Display;
use std::path::{Path, PathBuf};

use super::address::{GRPC_PORT_DISTANCE, is_host, without_brackets};
use super::flags::Flags;
use super::settings::*;
use super::{ConfigError, Environment, ServerAddress, host, join_host_port, values};

type Result<T> = std::result::Result<T, ConfigError>;

pub(super) fn settings(flags: Flags, env: &Environment) -> Result<Settings> {
    let network = network(&flags)?;
    Ok(Settings {
        cluster: cluster(&flags, &network)?,
        store: store(&flags, env)?,
        http: http(&flags),
        maintenance: MaintenanceSettings {
            compaction_bytes_per_second: unless_zero(flags.compaction_rate),
            maintenance_bytes_per_second: unless_zero(flags.maintenance_rate),
            self_heal: flags.self_heal,
            scrub_interval: unless_zero(flags.scrub_interval),
        },
        security: security(&flags, env),
        metrics: MetricsSettings {
            bind_ip: host_or("metricsIp", &flags.metrics_ip, || network.bind_ip.clone())?,
            port: unless_zero(flags.metrics_port),
        },
        profiling: ProfilingSettings {
            on_main_port: flags.pprof,
            debug_port: flags.debug.then_some(flags.debug_port),
            cpu_profile: expand_home(&flags.cpu_profile, env).filter(|_| !flags.pprof),
            memory_profile: expand_home(&flags.memory_profile, env).filter(|_| !flags.pprof),
        },
        log: log(&flags, env)?,
        network,
        warnings: Vec::new(),
    })
}

fn network(flags: &Flags) -> Result<NetworkSettings> {
    let port = flags.port;
    if port == 0 {
        return Err(ConfigError::bad_value("port", port, "the master needs a fixed port to send clients to"));
    }
    let grpc_port =
        unless_zero(flags.grpc_port).or(port.checked_add(GRPC_PORT_DISTANCE)).ok_or_else(|| {
            ConfigError::bad_value("port", port, "there is no port 10000 above it for gRPC; set -port.grpc")
        })?;
    let public_port = unless_zero(flags.public_port).filter(|public| *public != port);
    if grpc_port == port || Some(grpc_port) == public_port {
        return Err(ConfigError::bad_value("port.grpc", grpc_port, "HTTP uses that port"));
    }
    let ip = host_or("ip", &flags.ip, host::detect_address)?;
    Ok(NetworkSettings {
        bind_ip: host_or("ip.bind", &flags.bind_ip, || ip.clone())?,
        public_url: text_or(&flags.public_url, || join_host_port(&ip, public_port.unwrap_or(port))),
        idle_timeout: unless_zero(flags.idle_timeout),
        ip,
        port,
        grpc_port,
        public_port,
    })
}

fn cluster(flags: &Flags, network: &NetworkSettings) -> Result<ClusterSettings> {
    let (flag, list) =
        if flags.old_master.is_empty() { ("master", &flags.master) } else { ("mserver", &flags.old_master) };
    let masters = parse_each(flag, items(list), |text| match text.parse::<ServerAddress>() {
        Ok(master) if master.grpc_port == 0 => Err("name its gRPC port, as host:port.grpcPort".to_owned()),
        parsed => parsed.map_err(|error| error.to_string()),
    })?;
    if masters.is_empty() {
        return Err(ConfigError::bad_value(flag, list, "expected at least one host:port"));
    }
    Ok(ClusterSettings {
        masters,
        id: text_or(flags.id.trim(), || network.address().http()),
        data_center: flags.data_center.clone(),
        rack: flags.rack.clone(),
        pre_stop: flags.pre_stop,
        compat_version: parse_each(
            "compatVersion",
            [&*flags.compat_version].into_iter().filter(|&text| text != "auto"),
            |text| text.parse().map_err(|error| format!("{error}, or auto")),
        )?
        .pop(),
    })
}

fn store(flags: &Flags, env: &Environment) -> Result<StoreSettings> {
    let temporary = || text_or(env.get("TMPDIR").map_or("", String::as_str), || "/tmp".to_owned());
    let dir_list = flags.dir.clone().unwrap_or_else(temporary);
    let dirs = dir_list.split(',').map(|dir| expand_home(dir, env)).collect::<Option<Vec<_>>>();
    let dirs = dirs.ok_or_else(|| ConfigError::bad_value("dir", &dir_list, "a folder's name is empty"))?;
    let count = dirs.len();
    if (1..count).any(|index| dirs[..index].contains(&dirs[index])) {
        return Err(ConfigError::bad_value("dir", &dir_list, "a folder is named twice"));
    }

    let max = per_folder("max", &flags.max, count, |text| {
        text.parse::<u32>()
            .ok()
            .filter(|max| i32::try_from(*max).is_ok())
            .ok_or("expected a number of volumes")
    })?;
    let min_free = match &*flags.min_free_space {
        "" => per_folder("minFreeSpacePercent", &flags.min_free_percent, count, values::min_free_space),
        list => per_folder("minFreeSpace", list, count, values::min_free_space),
    }?;
    let disk_types = per_folder("disk", &flags.disk, count, |text| {
        Ok(if text.eq_ignore_ascii_case("hdd") { String::new() } else { text.to_lowercase() })
    })?;
    let tag_groups: Vec<&str> = flags.tags.split(',').collect();

    let folders = dirs.into_iter().enumerate().map(|(index, dir)| FolderSettings {
        dir,
        max_volumes: max[index],
        min_free_space: min_free[index],
        disk_type: disk_types[index].clone(),
        // Unlike the other lists, this one may be short: the remaining folders have no tags.
        tags: tags(tag_groups.get(if tag_groups.len() == 1 { 0 } else { index }).unwrap_or(&"")),
    });
    Ok(StoreSettings {
        folders: folders.collect(),
        index_dir: expand_home(&flags.index_dir, env),
        index_kind: flags.index_kind,
        index_idle_timeout: unless_zero(flags.index_timeout),
        offset_bytes: flags.offset_bytes,
    })
}

/// A list with one value for each folder, or a single value for all of them.
fn per_folder<T: Clone>(
    flag: &str,
    list: &str,
    folders: usize,
    parse: impl Fn(&str) -> std::result::Result<T, &'static str>,
) -> Result<Vec<T>> {
    let values = parse_each(flag, list.split(',').map(str::trim), parse)?;
    match &*values {
        [only] => Ok(vec![only.clone(); folders]),
        all if all.len() == folders => Ok(values),
        all => {
            Err(ConfigError::bad_value(flag, list, format!("{} values, but -dir names {folders}", all.len())))
        }
    }
}

fn tags(group: &str) -> Vec<String> {
    let mut tags = Vec::new();
    for tag in group.split(':').map(|tag| tag.trim().to_lowercase()) {
        if !tag.is_empty() && !tags.contains(&tag) {
            tags.push(tag);
        }
    }
    tags
}

fn http(flags: &Flags) -> HttpSettings {
    HttpSettings {
        read_mode: flags.read_mode,
        file_size_limit: flags.file_size_limit,
        fix_jpeg_orientation: flags.fix_orientation,
        uploads: InFlightLimit { bytes: unless_zero(flags.upload_limit), timeout: flags.upload_timeout },
        downloads: InFlightLimit {
            bytes: unless_zero(flags.download_limit),
            timeout: flags.download_timeout,
        },
        strict: flags.strict_http,
        trust_manifests: flags.trust_manifests,
        verify_ranges: flags.verify_ranges,
    }
}

fn security(flags: &Flags, env: &Environment) -> SecuritySettings {
    let home = env.get("HOME").map(|home| Path::new(home).join(".seaweedfs"));
    let system = ["/usr/local/etc/seaweedfs", "/etc/seaweedfs"].map(PathBuf::from);
    let personal = [expand_home(&flags.config_dir, env), Some(".".into()), home];
    SecuritySettings {
        // Blank entries stay, so that a list of nothing but commas is refused rather than read as "allow all".
        whitelist: match flags.whitelist.trim() {
            "" => Vec::new(),
            list => list.split(',').map(str::to_owned).collect(),
        },
        file: expand_home(&flags.security_file, env),
        search_path: personal.into_iter().flatten().chain(system).collect(),
        overrides: env.clone().into_iter().filter(|(name, _)| name.starts_with("WEED_")).collect(),
        allow_untrusted_remote_endpoints: flags.allow_untrusted_endpoints,
    }
}

fn log(flags: &Flags, env: &Environment) -> Result<LogSettings> {
    let files = expand_home(&flags.log_dir, env).filter(|_| !flags.only_stderr).map(|dir| LogFileSettings {
        dir,
        // Go documents 0 as "the default" for these two.
        max_bytes: unless_zero(flags.log_max_size).unwrap_or(1800 << 20),
        max_files: unless_zero(flags.log_max_files).unwrap_or(5) as usize,
        max_age: unless_zero(flags.log_max_age),
        compress: flags.log_compress,
    });
    Ok(LogSettings {
        verbosity: flags.verbosity.unwrap_or(0),
        directives: env.get("RUST_LOG").filter(|text| !text.is_empty() && flags.verbosity.is_none()).cloned(),
        verbose_files: parse_each("vmodule", items(&flags.vmodule), values::verbose_files)?,
        stderr_threshold: if files.is_none() || flags.also_stderr {
            Severity::Info
        } else {
            flags.stderr_threshold
        },
        json: flags.log_json,
        backtrace_at: parse_each("log_backtrace_at", items(&flags.backtrace_at), values::source_line)?.pop(),
        files,
    })
}

/// The path that a flag names, if any. The shell leaves the `~` of `-dir=~/data` alone, so it falls to us.
pub(super) fn expand_home(text: &str, env: &Environment) -> Option<PathBuf> {
    // A service that runs as root often has no HOME, and Go asks the user database.
    let home = || env.get("HOME").map(PathBuf::from).or_else(std::env::home_dir);
    let expanded = Path::new(text).strip_prefix("~").ok().and_then(|rest| Some(home()?.join(rest)));
    expanded.or_else(|| (!text.is_empty()).then(|| text.into()))
}

fn items(list: &str) -> impl Iterator<Item = &str> {
    list.split(',').map(str::trim).filter(|item| !item.is_empty())
}

fn parse_each<'a, T, E: Display>(
    flag: &str,
    items: impl Iterator<Item = &'a str>,
    parse: impl Fn(&str) -> std::result::Result<T, E>,
) -> Result<Vec<T>> {
    items.map(|item| parse(item).map_err(|reason| ConfigError::bad_value(flag, item, reason))).collect()
}

fn host_or(flag: &str, text: &str, default: impl FnOnce() -> String) -> Result<String> {
    match without_brackets(text) {
        "" => Ok(default()),
        host if is_host(host) => Ok(host.to_owned()),
        _ => Err(ConfigError::bad_value(flag, text, "expected a host name or an IP address, without a port")),
    }
}

fn text_or(text: &str, default: impl FnOnce() -> String) -> String {
    if text.is_empty() { default() } else { text.to_owned() }
}

fn unless_zero<T: Default + PartialEq>(value: T) -> Option<T> {
    (value != T::default()).then_some(value)
}
