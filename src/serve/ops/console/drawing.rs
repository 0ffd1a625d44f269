//! A sector with the candidates of one query, or with its recent callers: to scale, with north up.

use maud::{Markup, html};

use crate::audit::explain::why_lost;
use crate::geo::{Point, Wedge, whole_metres};
use crate::model::{Coverage, Evidence, Fix, Psap, QueryRecord, Time, Verdict};

/// The width and height of a view, in its own units.
const SIZE: f64 = 400.0;

/// A square part of the plane about `centre`.
struct View {
    centre: Point,
    metres: f64,
}

impl View {
    /// The smallest that holds these circles, with a border.
    fn around(origin: Point, circles: impl Iterator<Item = (Point, f64)>) -> Self {
        let (mut low, mut high) = ([f64::MAX; 2], [f64::MIN; 2]);
        for (point, radius) in circles {
            let place: [f64; 2] = origin.project(point).into();
            for axis in 0..2 {
                (low[axis], high[axis]) = (low[axis].min(place[axis] - radius), high[axis].max(place[axis] + radius));
            }
        }
        Self {
            centre: origin.offset((low[0] + high[0]) / 2.0, (low[1] + high[1]) / 2.0),
            metres: (high[0] - low[0]).max(high[1] - low[1]) * 1.25,
        }
    }

    fn length(&self, metres: f64) -> f64 {
        (metres / self.metres * SIZE * 10.0).round() / 10.0
    }

    fn place(&self, point: Point) -> (f64, f64) {
        let (east, north) = self.centre.project(point);
        (self.length(self.metres / 2.0 + east), self.length(self.metres / 2.0 - north))
    }
}

/// `area` is what the query's sector serves.
pub(super) fn figure(query: &QueryRecord, area: Option<Wedge>) -> Markup {
    let fixes: Vec<(&Fix, Verdict)> =
        query.positions().filter(|(fix, verdict)| fix.is_measured() || *verdict == Verdict::Chosen).collect();
    let Some(&(delivered, _)) = fixes.first() else { return html! {} };
    html! { (views(&fixes, delivered, area)) (legend(query, &fixes, delivered)) }
}

/// For a call that nobody bid on.
pub(super) fn position_figure(best: &Fix, area: Option<Wedge>) -> Markup {
    views(&[(best, Verdict::Chosen)], best, area)
}

fn views(fixes: &[(&Fix, Verdict)], delivered: &Fix, area: Option<Wedge>) -> Markup {
    let origin = delivered.circle.centre;
    let circles = || fixes.iter().map(|(fix, _)| (fix.circle.centre, fix.circle.radius_m));
    let outline = area.map(|area| area.outline()).unwrap_or_default();
    let whole = View::around(origin, circles().chain(outline.iter().map(|&point| (point, 0.0))));
    // A good fix is a dot beside its sector, so it gets a second view with its neighbours.
    let reach = (delivered.circle.radius_m * 15.0).min(whole.metres / 6.0).max(delivered.circle.radius_m);
    let near = View::around(origin, circles().filter(|&(centre, radius)| origin.metres_to(centre) + radius <= reach));
    html! {
        div.views {
            (draw(&whole, "Everything", area, &numbered(&whole, fixes)))
            @if near.metres < whole.metres / 2.0 { (draw(&near, "Close up", area, &numbered(&near, fixes))) }
        }
    }
}

fn legend(query: &QueryRecord, fixes: &[(&Fix, Verdict)], delivered: &Fix) -> Markup {
    html! {
        ul.legend {
            @for ((fix, verdict), number) in fixes.iter().zip(1..) {
                li { (swatch(class(*verdict))) span { b { (number) ". " (fix.source) ", " (whole_metres(fix.circle.radius_m)) " m: " } (if *verdict == Verdict::Chosen { "delivered".to_owned() } else { why_lost(fix, *verdict, Some(delivered)) }) } }
            }
            @if let Some(sector) = &query.sector { li { (swatch("sector")) span { b { "Sector " (sector.label()) } @if let Some(psap) = &sector.psap { ", " (psap) } ". The triangle is its tower." } } }
        }
    }
}

pub(super) fn sector_figure(coverage: &Coverage, callers: &[Evidence]) -> Markup {
    let (Coverage { area, circle, .. }, dot) = (coverage, |point| (point, 0.0));
    let own = || area.outline().into_iter().map(dot).chain([(circle.centre, circle.radius_m)]);
    let near = View::around(area.origin, own());
    let whole = View::around(area.origin, own().chain(callers.iter().map(|caller| dot(caller.place()))));
    let marks = |view: &View| {
        html! {
            @let (x, y) = view.place(circle.centre);
            circle.delivered cx=(x) cy=(y) r=(view.length(circle.radius_m)) {}
            @for caller in callers { (caller_mark(view.place(caller.place()), caller.is_inside(*circle))) }
        }
    };
    let key =
        |inside| html! { svg.swatch viewBox="0 0 24 24" aria-hidden="true" { (caller_mark((12.0, 12.0), inside)) } };
    html! {
        div.views {
            (draw(&whole, "Everything", Some(*area), &marks(&whole)))
            // A far caller would otherwise make a dot of the sector.
            @if near.metres < whole.metres / 2.0 { (draw(&near, "Close up", Some(*area), &marks(&near))) }
        }
        ul.legend {
            li { (swatch("sector")) span { "The area that the sector serves. The triangle is its tower." } }
            li { (swatch("delivered")) span { "The circle that its callers get when there is no better fix" } }
            li { (key(true)) span { "A caller inside that circle" } }
            li { (key(false)) span { "A caller outside it" } }
        }
    }
}

/// The fix and the sector that a route was chosen by, on the boundary of the chosen PSAP and that of the sector's.
pub(super) fn route_figure(fix: Option<&Fix>, area: Option<Wedge>, psaps: [Option<&Psap>; 2], now: Time) -> Markup {
    let outline = area.iter().flat_map(Wedge::outline).map(|point| (point, 0.0));
    // A fix alone is shown with room for a boundary beside it.
    let circles: Vec<_> = outline.chain(fix.map(|fix| (fix.circle.centre, fix.circle.radius_m.max(500.0)))).collect();
    let Some(&(origin, _)) = circles.first() else { return html! {} };
    let view = View::around(origin, circles.into_iter());
    let drawn = psaps.into_iter().zip(["boundary chosen", "boundary"]).filter_map(|(psap, class)| Some((psap?, class)));
    let drawn: Vec<_> =
        drawn.map(|(psap, class)| (psap, class, trace(&view, psap, now))).filter(|it| !it.2.is_empty()).collect();
    let marks = html! {
        @for (_, class, path) in &drawn { path.(class) d=(path) {} }
        @if let Some(fix) = fix {
            @let (x, y) = view.place(fix.circle.centre);
            circle.delivered cx=(x) cy=(y) r=(view.length(fix.circle.radius_m).max(3.0)) {}
        }
    };
    html! {
        div.views { (draw(&view, "When the call was routed", area, &marks)) }
        ul.legend {
            @if let Some(fix) = fix { li { (swatch("delivered")) span { "The fix in hand: " (fix.source) ", " (whole_metres(fix.circle.radius_m)) " m" } } }
            @for (psap, class, _) in &drawn { li { (swatch(class)) span { "Today's boundary of " (psap.name) } } }
            @if area.is_some() { li { (swatch("sector")) span { "The sector. The triangle is its tower." } } }
        }
    }
}

/// A boundary as a path. Of corners that follow each other far out on one side, only the first and the last are needed.
fn trace(view: &View, psap: &Psap, now: Time) -> String {
    let side = |&(x, y): &(f64, f64)| [x, y].map(|along| (along < -SIZE, along > 2.0 * SIZE));
    let mut path = String::new();
    for ring in psap.areas.iter().filter(|area| area.is_in_effect(now)).flat_map(|area| area.polygons.iter().flatten())
    {
        // An edge is straight in degrees, so a long one is drawn in pieces.
        let pieces = ring.windows(2).flat_map(|edge| {
            let ([x, y], [to_x, to_y]) = (edge[0], edge[1]);
            let steps = ((to_x - x).abs().max((to_y - y).abs()) / 0.02).ceil().max(1.0);
            (0..steps as u32)
                .map(move |step| f64::from(step) / steps)
                .map(move |t| Point { latitude: y + (to_y - y) * t, longitude: x + (to_x - x) * t })
        });
        let mut corners: Vec<_> = pieces.map(|point| view.place(point)).map(|(x, y)| (x.round(), y.round())).collect();
        corners.dedup();
        let runs = corners.chunk_by(|a, b| side(a) == side(b) && side(a) != [(false, false); 2]);
        let kept = runs.flat_map(|run| run.first().into_iter().chain(run[1..].last()));
        path += &format!("M{}z", Vec::from_iter(kept.map(|(x, y)| format!("{x},{y}"))).join(" "));
    }
    path
}

fn caller_mark((x, y): (f64, f64), inside: bool) -> Markup {
    html! { @if inside { circle.ink cx=(x) cy=(y) r="2.5" {} } @else { path.missed d={ "M" (x) "," (y) " m-4,-4 l8,8 m0,-8 l-8,8" } {} } }
}

fn numbered(view: &View, fixes: &[(&Fix, Verdict)]) -> Markup {
    html! {
        @for (place, (fix, verdict)) in fixes.iter().enumerate().rev() {
            @let ((x, y), radius) = (view.place(fix.circle.centre), view.length(fix.circle.radius_m));
            // Each number sits at its own point of the rim, so that those of concentric circles stay apart.
            @let (sin, cos) = (0.8 + 1.9 * place as f64).sin_cos();
            circle.(class(*verdict)) cx=(x) cy=(y) r=(radius) {}
            circle.ink cx=(x) cy=(y) r="1.5" {}
            text.label x=((x + (radius + 13.0) * sin).round()) y=((y - (radius + 13.0) * cos).round() + 6.0) text-anchor="middle" { (place + 1) }
        }
    }
}

/// `marks` on the sector's `area`, with a scale.
fn draw(view: &View, title: &str, area: Option<Wedge>, marks: &Markup) -> Markup {
    let corners = area.iter().flat_map(Wedge::outline).map(|point| view.place(point));
    let corners: Vec<String> = corners.map(|(x, y)| format!("{x},{y}")).collect();
    let magnitude = 10_f64.powf((view.metres / 3.0).log10().floor());
    let bar_m = [5.0, 2.0, 1.0]
        .map(|step| step * magnitude)
        .into_iter()
        .find(|&bar| bar <= view.metres / 3.0)
        .unwrap_or(magnitude);
    html! {
        figure {
            svg viewBox={ "0 0 " (SIZE) " " (SIZE) } role="img" aria-label={ (title) ": the shapes that the list below describes" } {
                @if let Some(area) = area {
                    @let (x, y) = view.place(area.origin);
                    polygon.sector points=(corners.join(" ")) {}
                    path.ink d={ "M" (x) "," (y) " m0,-8 l7,13 h-14 z" } {}
                }
                (marks)
                path.rule d={ "M14,381 v6 h" (view.length(bar_m)) " v-6" } {}
                text x="14" y="374" { @if bar_m < 1000.0 { (bar_m) " m" } @else { (bar_m / 1000.0) " km" } }
                text x="386" y="26" text-anchor="end" { "N ↑" }
            }
            figcaption { (title) }
        }
    }
}

/// Each has its own line as well as its own colour.
fn class(verdict: Verdict) -> &'static str {
    match verdict {
        Verdict::Chosen => "delivered",
        Verdict::Larger | Verdict::Replaced => "passed",
        _ => "rejected",
    }
}

fn swatch(class: &str) -> Markup {
    html! { svg.swatch viewBox="0 0 24 24" aria-hidden="true" { circle.(class) cx="12" cy="12" r="10" {} } }
}
