use crate::model::{Address, AddressPart, Civic};

/// A site's address.
pub fn location_description(address: &Address) -> Option<String> {
    let part = |part| address.get(part);
    // A name cut to two letters, or to five, would be another state's or county's code.
    let code = |wanted, length| part(wanted).filter(|text: &&str| text.len() <= length);
    tagged(&[
        ("HNO", 10, part(AddressPart::HouseNumber)),
        ("STN", 48, part(AddressPart::Street)),
        ("MCN", 32, part(AddressPart::Community)),
        ("STA", 2, code(AddressPart::Region, 2)),
        ("COI", 5, code(AddressPart::County, 5)),
        ("LOC", 20, part(AddressPart::Description).or(part(AddressPart::Site))),
    ])
}

const WITHIN_CHARS: usize = 20;

/// A caller's address. There is no tag for a floor, so that goes first in the free text.
pub fn caller_description(address: &Civic) -> Option<String> {
    let code = |name, length| address.get(name).filter(|text| text.len() <= length);
    let mut within = String::new();
    for (label, name) in [("FL ", "FLR"), ("APT ", "UNIT"), ("RM ", "ROOM"), ("", "LOC")] {
        let Some(text) = address.get(name).map(deunicode::deunicode) else { continue };
        // A number that is cut would be another door's. Only the free text may be.
        if label.is_empty() || within.len() + label.len() + text.len() <= WITHIN_CHARS {
            within += &format!("{label}{text} ");
        }
    }
    // The tags for a street's suffix and direction are not yet read by every ALI.
    tagged(&[
        ("HNO", 10, code("HNO", 10)),
        ("HNS", 4, code("HNS", 4)),
        ("STN", 48, Some(&address.street())),
        ("MCN", 32, address.get("A3").or(address.get("PCN"))),
        ("STA", 2, code("A1", 2)),
        ("LOC", WITHIN_CHARS, Some(&within)),
    ])
}

/// NENA's version 4 tags, each cut to its length, in the ASCII that a call centre can show.
fn tagged(fields: &[(&str, usize, Option<&str>)]) -> Option<String> {
    let tagged = fields.iter().filter_map(|&(tag, length, text)| {
        // The ALI's reader is not known to undo XML's escapes, so markup characters are replaced.
        let plain = deunicode::deunicode(text?)
            .replace('&', "+")
            .replace(|c: char| matches!(c, '<' | '>') || !c.is_ascii_graphic(), " ");
        let cut: String = plain.trim().chars().take(length).collect();
        (!cut.is_empty()).then(|| format!("<{tag}>{}</{tag}>", cut.trim_end()))
    });
    Some(tagged.collect::<String>()).filter(|description| !description.is_empty())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::Source;

    #[test]
    fn a_door_is_given_whole_or_not_at_all() {
        let elements = [("RD", "Example"), ("FLR", "Mezzanine"), ("UNIT", "12045"), ("ROOM", "4")];
        let address = Civic::new(Source::Handset, |name| Some(elements.iter().find(|it| it.0 == name)?.1)).unwrap();
        assert_eq!(caller_description(&address).unwrap(), "<STN>Example</STN><LOC>FL Mezzanine RM 4</LOC>");
    }
}
