//! A wireless carrier's emergency location gateway (MPC/GMLC).
//!
//! The product's interface is its command line, its configuration and its protocols, which `docs/` describes.
//! The library offers one function, [`run`]. `docs/development.md` is the map of the modules.

mod audit;
mod calls;
mod cells;
mod cli;
mod clients;
mod desk;
mod gateway;
mod geo;
mod host;
mod model;
mod network;
mod node;
mod psaps;
mod serve;
mod sim;
mod store;
mod wire;

pub use cli::run;

/// For this project's own tests, benchmarks and fuzz targets. It is no interface, and changes without notice.
#[doc(hidden)]
pub mod harness {
    pub use crate::audit::report::{percentile, sectors};
    pub use crate::calls::{Calls, Half, Parcel, Version1Event, set_right};
    pub use crate::cells::calibration::calibrate;
    pub use crate::cells::key_file::read_key_file;
    pub use crate::cells::{Cells, LEAST_BEAMWIDTH, export, read_sample_file, read_sectors};
    pub use crate::gateway::choice::{Choice, Rules, ServingArea, Situation, choose};
    pub use crate::geo::{Circle, Confidence, Ellipse, Point, Shape, Wedge};
    pub use crate::host::Machine;
    pub use crate::host::http::{HttpClient, Version as HttpVersion};
    pub use crate::host::setting::Url;
    pub use crate::host::tls::ClientSettings;
    pub use crate::model::*;
    pub use crate::network::slg::{read_message, write_message};
    pub use crate::psaps::{Psaps, export as export_psaps, file::read_psap_file};
    pub use crate::sim::{Reply, *};
    pub use crate::store::{AuditRow, Snapshot, Store};
    pub use crate::wire::{aml, degrees, diameter, esp, gad, held, mlp, namf, sbi, sip, slg, slh, xml};
}
