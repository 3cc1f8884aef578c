# Usage: zsh press-tab.zsh SHELL LINE
# Prints LINE as SHELL completes it, with the completions in ./share.
shell=$1 line=$2 program=${2%% *}

# Types the line, Tab and Enter on a terminal, where a function stands in for the program.
type_into() {
    zmodload zsh/zpty
    zpty terminal "TERM=dumb timeout --foreground --signal=KILL 60 $1"
    zpty -w terminal "$2; $program() { echo $program \"\$@\" > completed; exit; }; PS1=rea''dy"
    # Keys that come before the prompt could miss the line editor.
    zpty -r terminal screen '*ready*'
    zpty -w terminal "$line"$'\t'
    zpty -r terminal > /dev/null
    cat completed && rm completed
}

case $shell in
    bash) type_into 'bash --norc' ". share/bash-completion/completions/$program" ;;
    zsh) type_into 'zsh -f' 'fpath=($PWD/share/zsh/site-functions $fpath); autoload compinit; compinit -u' ;;
    fish)
        word=$(PATH=$PWD/bin:$PATH fish -c "source share/fish/vendor_completions.d/$program.fish; complete -C '$line'")
        echo "${line% *} ${word%%$'\t'*}" ;;
esac
