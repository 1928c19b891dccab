//! The subcommands, options and arguments of `blkring`, parsed from its `-h` output.

use std::path::Path;
use std::process::Command;

use blkring_tests::programs::{blkring, output_of};

use crate::listing::Listing;

#[test]
fn released_commands_and_options_exist() {
    let mut listing = Listing::default();
    add_command(&mut listing, &blkring(), &[]);
    listing.check("command-line");
}

/// Lists the command that `words` select, and its subcommands.
fn add_command(listing: &mut Listing, program: &Path, words: &[&str]) {
    let help = output_of(Command::new(program).args(words).arg("-h"));
    let command = [&["blkring"], words].concat().join(" ");
    listing.add(&command, "command");

    let usage = help.lines().find_map(|line| line.strip_prefix("Usage: ")).expect(&help);
    let required = usage.split(' ').filter(|word| word.starts_with("--"));
    listing.add_at_most(&command, "requires options", &required.collect::<Vec<_>>());

    let arguments = section(&help, "Arguments:");
    let required = arguments.iter().filter_map(|entry| entry.strip_prefix('<')?.split('>').next());
    listing.add_at_most(&command, "requires arguments", &required.collect::<Vec<_>>());
    for (position, entry) in (1..).zip(&arguments) {
        let name = format!("{command} argument {position}");
        listing.add(&name, first_word(entry).trim_matches(['<', '>', '[', ']', '.']));
        add_notes(listing, &name, entry);
    }
    for entry in section(&help, "Options:") {
        add_option(listing, &command, &entry);
    }
    for entry in section(&help, "Commands:") {
        let subcommand = first_word(&entry);
        add_notes(listing, &format!("{command} {subcommand}"), &entry);
        // `help` takes no options, not even `-h`.
        if subcommand == "help" {
            listing.add(&format!("{command} help"), "command");
        } else {
            add_command(listing, program, &[words, &[subcommand]].concat());
        }
    }
}

/// Lists an entry such as `-s, --size <BYTES>  Description [default: 4k]`.
fn add_option(listing: &mut Listing, command: &str, entry: &str) {
    let syntax = entry.split("  ").next().unwrap();
    let flags: Vec<_> = syntax.split([' ', ',']).filter(|word| word.starts_with('-')).collect();
    let (long, short) = flags.split_last().expect(entry);
    let name = format!("{command} {long}");
    let kind = match (syntax.contains('<'), syntax.contains("[<")) {
        (false, _) => "flag",
        (true, false) => "option with a value",
        (true, true) => "option with an optional value",
    };
    listing.add(&name, kind);
    for flag in short {
        listing.add(&name, &format!("alias {flag}"));
    }
    add_notes(listing, &name, entry);
}

/// Lists the aliases, enumerated values and default that clap appends in brackets.
fn add_notes(listing: &mut Listing, name: &str, entry: &str) {
    let notes = entry.split('[').filter_map(|text| text.split_once(']')?.0.split_once(": "));
    for (label, values) in notes {
        let kind = match label {
            "alias" | "aliases" => "alias",
            "possible values" => "value",
            // A default of several words is a description, whose wording may change.
            "default" if !values.contains(' ') => "default",
            _ => continue,
        };
        values.split(", ").for_each(|value| listing.add(name, &format!("{kind} {value}")));
    }
}

/// The entries under `heading`. A description on lines of its own is joined to its entry.
fn section(help: &str, heading: &str) -> Vec<String> {
    const DESCRIPTION_INDENT: &str = "          ";
    let lines = help.lines().skip_while(|line| *line != heading).skip(1);
    let mut entries = Vec::<String>::new();
    for line in lines.take_while(|line| !line.is_empty()) {
        match entries.last_mut() {
            Some(entry) if line.starts_with(DESCRIPTION_INDENT) => entry.push_str(line),
            _ => entries.push(line.trim_start().to_owned()),
        }
    }
    entries
}

fn first_word(entry: &str) -> &str {
    entry.split(' ').next().unwrap()
}
