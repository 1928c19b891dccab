//! `blkring completions` and `blkring man`, both generated from clap's command definitions.

use std::io;

use clap::CommandFactory;
use clap_complete::Shell;

use crate::Cli;
use crate::failure::CommandResult;
use crate::output::Out;

/// Print a shell's completion script
#[derive(clap::Args)]
pub(crate) struct Completions {
    /// The shell
    shell: Shell,
}

impl Completions {
    pub(super) fn run(self, out: Out) -> CommandResult {
        // Generate into memory, because the generator panics if a write fails.
        let mut script = Vec::new();
        clap_complete::generate(self.shell, &mut Cli::command(), "blkring", &mut script);
        Ok(out.write_all(&script)?)
    }
}

/// Print the manual page, for `man -l -`
#[derive(clap::Args)]
pub(crate) struct Man {}

impl Man {
    pub(super) fn run(self, out: Out) -> CommandResult {
        let mut root = Cli::command().disable_help_subcommand(true);
        root.build();
        let page = clap_mangen::Man::new(root.clone());
        page.render_title(out)?;
        page.render_name_section(out)?;
        page.render_synopsis_section(out)?;
        writeln!(out, ".SH DESCRIPTION\n.nf\n{}\n.fi", crate::EPILOGUE.replace('-', r"\-"))?;
        writeln!(out, ".SH COMMANDS")?;
        Ok(describe(out, &root)?)
    }
}

/// Writes a subsection for each command that has no subcommands.
fn describe(out: Out, command: &clap::Command) -> io::Result<()> {
    if command.has_subcommands() {
        return command.get_subcommands().try_for_each(|command| describe(out, command));
    }
    writeln!(out, ".SS \"{}\"", command.get_bin_name().unwrap_or(command.get_name()))?;
    let page = clap_mangen::Man::new(command.clone());
    let mut sections = Vec::new();
    page.render_synopsis_section(&mut sections)?;
    page.render_description_section(&mut sections)?;
    page.render_options_section(&mut sections)?;
    String::from_utf8_lossy(&sections).lines().try_for_each(|line| {
        writeln!(out, "{}", if line.starts_with(".SH") { ".PP" } else { line })
    })
}
