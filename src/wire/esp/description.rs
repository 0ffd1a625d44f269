use crate::model::{Address, AddressPart};

/// A site's address in NENA version 4 tags, each cut to its length, in the ASCII that a call centre can show.
pub fn location_description(address: &Address) -> Option<String> {
    let part = |part| address.get(part);
    // A name cut to two letters, or to five, would be another state's or county's code.
    let code = |wanted, length| part(wanted).filter(|text: &&str| text.len() <= length);
    let fields = [
        ("HNO", 10, part(AddressPart::HouseNumber)),
        ("STN", 48, part(AddressPart::Street)),
        ("MCN", 32, part(AddressPart::Community)),
        ("STA", 2, code(AddressPart::Region, 2)),
        ("COI", 5, code(AddressPart::County, 5)),
        ("LOC", 20, part(AddressPart::Description).or(part(AddressPart::Site))),
    ];
    let tagged = fields.into_iter().filter_map(|(tag, length, text)| {
        // The ALI's reader is not known to undo XML's escapes, so markup characters are replaced.
        let plain = deunicode::deunicode(text?)
            .replace('&', "+")
            .replace(|c: char| matches!(c, '<' | '>') || !c.is_ascii_graphic(), " ");
        let cut: String = plain.trim().chars().take(length).collect();
        (!cut.is_empty()).then(|| format!("<{tag}>{}</{tag}>", cut.trim_end()))
    });
    Some(tagged.collect::<String>()).filter(|description| !description.is_empty())
}
