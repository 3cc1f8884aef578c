//! Shell completions: the scripts of clap_complete 4.6, mended where they mishandle subcommands and
//! positional arguments.

use std::fs::create_dir_all;
use std::path::Path;

use anyhow::Result;
use clap::{Arg, Command};
use clap_complete::Shell;

pub fn write(mut command: Command, share: &Path) -> Result<()> {
    let name = command.get_name().to_owned();
    for (shell, folder, file) in [
        (Shell::Bash, "bash-completion/completions", name.clone()),
        (Shell::Zsh, "zsh/site-functions", format!("_{name}")),
        (Shell::Fish, "fish/vendor_completions.d", format!("{name}.fish")),
    ] {
        let mut script = Vec::new();
        clap_complete::generate(shell, &mut command, &name, &mut script);
        let script = String::from_utf8(script)?;
        let script = match shell {
            Shell::Bash => mend_bash(&name, &script),
            Shell::Zsh => mend_zsh(&command, &script),
            _ => mend_fish(&command, &script),
        };
        create_dir_all(share.join(folder))?;
        std::fs::write(share.join(folder).join(file), script)?;
    }
    Ok(())
}

/// The script spells a hyphenated name in two ways, so that no subcommand matches.
fn mend_bash(name: &str, script: &str) -> String {
    script.replace(&name.replace('-', "__subcmd__"), &name.replace('-', "__"))
}

fn mend_zsh(command: &Command, script: &str) -> String {
    let mut script = script.to_owned();
    // Two colons end the options at the first of a list, which is right only for a program and its arguments.
    for argument in command.get_subcommands().chain([command]).flat_map(Command::get_positionals) {
        if !argument.is_trailing_var_arg_set() {
            let id = argument.get_id();
            script = script.replace(&format!("'*::{id} "), &format!("'*:{id} "));
        }
    }
    if !command.has_subcommands() {
        return script;
    }
    // The script expects a subcommand after the positional argument, not in its place, so it gets a dummy one.
    let opening = format!("_{}() {{\n", command.get_name());
    let after_subcommand = format!("(( CURRENT > 2 )) && [[ $words[2] == ({}) ]]", subcommands(command, "|"));
    let dummy = format!("    {after_subcommand} && words[2,1]=(none) && (( CURRENT++ ))\n");
    script.replacen(&opening, &format!("{opening}{dummy}"), 1)
}

/// The script offers no options after the positional argument, and no choices for those of subcommands.
fn mend_fish(command: &Command, script: &str) -> String {
    let name = command.get_name();
    let before_any_word = format!("\"__fish_{}_needs_command\"", name.replace('-', "_"));
    let without_subcommand = format!("\"not __fish_seen_subcommand_from {}\"", subcommands(command, " "));
    let mut script = script.to_owned();
    for option in ["-s", "-l"] {
        script =
            script.replace(&format!("{before_any_word} {option}"), &format!("{without_subcommand} {option}"));
    }
    for subcommand in command.get_subcommands() {
        let within = format!("\"__fish_seen_subcommand_from {}\"", subcommand.get_name());
        for choice in subcommand.get_positionals().flat_map(Arg::get_possible_values) {
            script += &format!("complete -c {name} -n {within} -f -a {}\n", choice.get_name());
        }
    }
    script
}

fn subcommands(command: &Command, separator: &str) -> String {
    command.get_subcommands().map(Command::get_name).collect::<Vec<_>>().join(separator)
}
