//! The LRF: a SIP redirect server that tells an IMS core where to send each emergency call.

mod dialogs;
mod following;
mod link;
mod name;
mod redirect;
mod server;
mod settings;
mod stream;
mod subscription;
pub mod transport;

pub use link::Link;
pub use server::Server;
pub use settings::Settings;

#[cfg(test)]
mod tests;
