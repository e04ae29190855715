//! The man page, in roff.

use std::io::{self, Write};

use super::{Flag, Mode};
use crate::config::VERSION;

const DESCRIPTION: &str = r#".SH DESCRIPTION
Serves the volumes in its data folders under an unmodified SeaweedFS master.
It takes the flags and the files of
.BR "weed volume" ,
and either program can follow the other on the same folders.
.PP
A flag takes one dash or two, and its value follows an equals sign or a space.
A switch is turned off as in
.BR \-selfHeal=false .
A LIST is joined by commas; for folders, one value serves them all.
.SH OPTIONS
"#;

const CLOSING: &str = r#".SH ENVIRONMENT
A flag of the server that is not on the command line is taken from the variable of its name, in upper case and with
_ for a dot (RACK, IP_BIND), and then from the
.B \-options
file.
The logging flags and
.B \-config_dir
take a prefix, as in WEED_V.
.SH SIGNALS
.TP
.BR SIGTERM ", " SIGINT
Leave the master, finish the requests under way, sync and exit.
.TP
.B SIGHUP
Mount new volumes, and reload the security settings.
.SH FILES
.TP
.I /etc/seaweedfs/seaweed\-volume.conf
The flags of the systemd service.
.TP
.I security.toml
Tokens, the whitelist and TLS.
The first one found in
.BR \-config_dir ,
the working folder, ~/.seaweedfs, /usr/local/etc/seaweedfs and /etc/seaweedfs counts.
.SH EXIT STATUS
0 after a clean stop, 1 after a failure, and 2 for a wrong command line.
The tools add 3 for a fault that
.B fix
mends, 4 for damaged data, and 5 for a folder in use.
.B preflight
gives 3 for warnings or an unsafe way back, and 4 for an unsafe switch.
.SH SEE ALSO
The manual in
.IR share/doc/seaweed\-volume .
"#;

pub(super) fn write(out: &mut dyn Write, server: &Mode, tools: &[Mode]) -> io::Result<()> {
    writeln!(out, ".TH SEAWEED-VOLUME 1 \"\" \"seaweed-volume {VERSION}\"")?;
    writeln!(out, ".SH NAME\nseaweed\\-volume \\- {}", text(&server.about))?;
    writeln!(out, ".SH SYNOPSIS\n.B seaweed\\-volume\n[volume] [FLAGS]")?;
    for tool in tools {
        let flags = if tool.flags.is_empty() { "" } else { "FLAGS " };
        writeln!(out, ".br\n.B seaweed\\-volume {}\n{flags}{}", tool.word, text(&tool.operands))?;
    }
    write!(out, "{DESCRIPTION}")?;
    for group in server.flags.chunk_by(|a, b| a.heading == b.heading) {
        writeln!(out, ".SS {}", group[0].heading)?;
        write_flags(out, group)?;
    }
    writeln!(out, ".SH COMMANDS")?;
    for tool in tools {
        writeln!(out, ".SS {}\n{}.", tool.word, text(&tool.about))?;
        write_flags(out, &tool.flags)?;
    }
    write!(out, "{CLOSING}")
}

fn write_flags(out: &mut dyn Write, flags: &[Flag]) -> io::Result<()> {
    for flag in flags {
        let value = flag.value.as_ref().map(|value| format!("=\\fI{value}\\fR")).unwrap_or_default();
        writeln!(out, ".TP\n\\fB\\-{}\\fR{value}\n{}.", flag.name, text(&flag.help))?;
        if let Some(default) = &flag.default {
            writeln!(out, "Default: {}.", text(default))?;
        }
    }
    Ok(())
}

/// `\&` keeps a leading dot from being taken for a request.
fn text(plain: &str) -> String {
    format!("\\&{}", plain.replace('\\', "\\e").replace('-', "\\-"))
}
