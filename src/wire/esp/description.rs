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

/// A caller's address. There is no tag for a floor, so that goes first in the free text.
pub fn caller_description(address: &Civic) -> Option<String> {
    let code = |name, length| address.get(name).filter(|text| text.len() <= length);
    let labelled = [("FL ", "FLR"), ("APT ", "UNIT"), ("RM ", "ROOM"), ("", "LOC")];
    let within = labelled.iter().filter_map(|(label, name)| Some(format!("{label}{}", address.get(name)?)));
    // The tags for a street's suffix and direction are not yet read by every ALI.
    tagged(&[
        ("HNO", 10, address.get("HNO")),
        ("HNS", 4, address.get("HNS")),
        ("STN", 48, Some(&address.street())),
        ("MCN", 32, address.get("A3").or(address.get("PCN"))),
        ("STA", 2, code("A1", 2)),
        ("LOC", 20, Some(&Vec::from_iter(within).join(" "))),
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
