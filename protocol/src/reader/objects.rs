//! The `#` lines on Python and on the types of used blocks.

use dfwmalloc_cli::display::printable;

use super::comments::{Words, number};
use crate::dump::{Holding, Metadata, PAGES_IN_WINDOW};

/// Takes in a line, if it has one of those keys.
pub(super) fn set(metadata: &mut Metadata, key: &str, mut words: Words<'_>) -> Result<(), String> {
    let (python, naming) = (&mut metadata.python, &mut metadata.naming);
    match key {
        "python" => python.get_or_insert_default().name = words.rest(),
        "python_unread" => python.get_or_insert_default().unread = Some(words.rest()),
        "python_hooks" => python.get_or_insert_default().has_debug_hooks = true,
        "python_skipped" => python.get_or_insert_default().skipped = number(words.word())?,
        "naming" => {
            let naming = naming.get_or_insert_default();
            [naming.pages_read, naming.pages] = words.numbers()?;
        }
        "unnamed" => {
            naming.get_or_insert_default().unnamed.insert(number(words.word())?, holding(&mut words)?);
        }
        "type" => {
            let found = naming.get_or_insert_default().types.entry(number(words.word())?).or_default();
            found.holding = holding(&mut words)?;
            found.language = printable(words.word()).into();
            found.module = Some(words.word()).filter(|&word| word != "-").map(|word| printable(word).into());
            found.name = words.rest();
        }
        "type_pages" => {
            let id = number(words.word())?;
            let pages = words.pages(PAGES_IN_WINDOW)?;
            naming.get_or_insert_default().types.entry(id).or_default().pages.push(pages);
        }
        _ => {}
    }
    Ok(())
}

fn holding(words: &mut Words<'_>) -> Result<Holding, String> {
    let [count, live, live_margin, pinned, pinned_margin, shared @ ..] = words.numbers::<8>()?;
    Ok(Holding { count, live, live_margin, pinned, pinned_margin, shared })
}
