//! Taking dumps: that they are true, that they do no harm, and the commands that take them.

mod harmless;
mod outside;
mod refusals;
mod restricted;
mod run;
mod stand_in;
mod support;
mod trim;
mod truth;
mod watch;
