//! The process's own memory, descriptors and processor time, as Linux reports them.

use std::fs;

use rustix::param::{clock_ticks_per_second, page_size};
use rustix::process::{Resource, getrlimit};

use super::Metrics;

/// Sets the usual `process_*` metrics, in a registry that is made afresh for each scrape.
pub fn measure(out: &Metrics) {
    let stat = fs::read_to_string("/proc/self/stat").unwrap_or_default();
    // proc(5) counts from 1, and the second field is a name that can hold spaces.
    let field = |place: usize| stat.rsplit_once(')')?.1.split_whitespace().nth(place - 3)?.parse::<f64>().ok();
    let seconds = |place| Some(field(place)? / clock_ticks_per_second() as f64);
    let booted = || {
        let system = fs::read_to_string("/proc/stat").ok()?;
        system.lines().find_map(|line| line.strip_prefix("btime ")?.parse::<f64>().ok())
    };
    let gauges = [
        (
            "process_open_fds",
            "Open file descriptors.",
            fs::read_dir("/proc/self/fd").ok().map(|all| all.count() as f64),
        ),
        ("process_max_fds", "The limit on them.", getrlimit(Resource::Nofile).current.map(|limit| limit as f64)),
        ("process_threads", "Threads in the process.", field(20)),
        (
            "process_start_time_seconds",
            "When it started.",
            seconds(22).and_then(|after| Some((booted()? + after).floor())),
        ),
        ("process_virtual_memory_bytes", "Its virtual memory.", field(23)),
        ("process_resident_memory_bytes", "Its resident memory.", field(24).map(|pages| pages * page_size() as f64)),
    ];
    for (name, help, value) in gauges {
        value.into_iter().for_each(|value| out.gauge(name, help, value));
    }
    if let Some((user, system)) = seconds(14).zip(seconds(15)) {
        out.counter("process_cpu_seconds_total", "Its processor time.").inc_by((user + system) as u64);
    }
}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use super::*;

    #[test]
    fn each_figure_comes_from_its_own_field() {
        let out = Metrics::default();
        measure(&out);
        let (text, now) = (out.text(), crate::host::clock::now().millis() as f64 / 1000.0);
        let value = |name: &str| -> f64 {
            text.lines()
                .find_map(|line| line.strip_prefix("process_")?.strip_prefix(name)?.trim().parse().ok())
                .unwrap()
        };
        assert!((-5.0..86_400.0).contains(&(now - value("start_time_seconds"))), "{text}");
        assert!((1e6..value("virtual_memory_bytes")).contains(&value("resident_memory_bytes")), "{text}");
        assert!(
            (1.0..1e4).contains(&value("threads")) && (3.0..value("max_fds")).contains(&value("open_fds")),
            "{text}"
        );
        assert!(value("cpu_seconds_total") < 1e5);
    }
}
