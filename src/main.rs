//! The `gmlc` command.

/// The system allocator keeps what a burst of queries leaves behind, and is slower across threads.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    gmlc::run()
}
