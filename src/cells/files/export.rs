use std::borrow::Cow;
use std::io::Write;

use crate::model::{AddressPart, Morphology, Sector};

/// Writes a cell file that imports back unchanged.
pub fn export<'a>(sectors: impl IntoIterator<Item = &'a Sector>, out: impl Write) -> csv::Result<()> {
    let mut csv = csv::Writer::from_writer(out);
    let fixed = ["esrd", "cell_id", "latitude", "longitude", "azimuth", "beamwidth", "range_m", "psap", "indoor"];
    csv.write_record(fixed.into_iter().chain(AddressPart::ALL.iter().map(|part| part.word())).chain(["morphology"]))?;
    for sector in sectors {
        let area = sector.area;
        csv.write_field(sector.esrd.map(|esrd| esrd.to_string()).unwrap_or_default())?;
        csv.write_field(sector.cell_id.as_ref().map(ToString::to_string).unwrap_or_default())?;
        // A coordinate always shows its decimal point, which tells the import how to read the other numbers.
        for field in [format!("{:?}", area.origin.latitude), format!("{:?}", area.origin.longitude)] {
            csv.write_field(field)?;
        }
        for number in [area.azimuth, area.opening, area.outer_m] {
            csv.write_field(number.to_string())?;
        }
        csv.write_field(&*spreadsheet_text(sector.psap.as_deref().unwrap_or_default()))?;
        csv.write_field(if sector.indoor { "yes" } else { "" })?;
        for &part in AddressPart::ALL {
            csv.write_field(&*spreadsheet_text(sector.address.get(part).unwrap_or_default()))?;
        }
        csv.write_field(sector.morphology.map_or("", Morphology::word))?;
        csv.write_record(None::<&[u8]>)?;
    }
    Ok(csv.flush()?)
}

/// Puts an apostrophe before text that a spreadsheet would run as a formula. An import takes it off again.
pub fn spreadsheet_text(text: &str) -> Cow<'_, str> {
    let is_negative_number = text
        .strip_prefix('-')
        .is_some_and(|rest| rest.contains('.') && rest.bytes().all(|byte| byte.is_ascii_digit() || byte == b'.'));
    if !is_negative_number && text.starts_with(['=', '+', '-', '@', '\'', '\t', '\r']) {
        format!("'{text}").into()
    } else {
        text.into()
    }
}
