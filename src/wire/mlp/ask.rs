//! `svc_init`, as we write it to an upstream server and as an ALI writes it to us.

use std::time::Duration;

use super::{Service, Subject, Version};
use crate::geo::whole_metres;
use crate::model::{LocType, Quality, Urgency};
use crate::wire::xml::{Escaped, put};

pub struct Ask<'a> {
    pub version: Version,
    pub service: Service,
    pub id: &'a str,
    pub password: &'a str,
    pub service_id: Option<&'a str>,
    pub subject: &'a Subject,
    pub loc_type: LocType,
    pub quality: Quality,
    pub timer: Duration,
}

impl Ask<'_> {
    pub fn write(&self) -> String {
        let Self { version, subject, .. } = self;
        let name = if self.service == Service::Emergency { "eme_lir" } else { "slir" };
        let mut out = String::with_capacity(768);
        put!(out, r#"<?xml version="1.0"?><!DOCTYPE svc_init SYSTEM "MLP_SVC_INIT_{}.DTD">"#, version.file_suffix());
        put!(out, r#"<svc_init ver="{version}"><hdr ver="{version}"><client>"#);
        put!(out, "<id>{}</id><pwd>{}</pwd>", Escaped(self.id), Escaped(self.password));
        if let Some(service_id) = self.service_id {
            put!(out, "<serviceid>{}</serviceid>", Escaped(service_id));
        }
        // An emergency request gained these in later versions, and a server that validates would refuse them.
        let has_since = |first| self.service == Service::Standard || *version >= first;
        let synchronous = if has_since(Version::V320) { r#" res_type="SYNC""# } else { "" };
        put!(out, r#"</client></hdr><{name} ver="{version}"{synchronous}>"#);
        // Only 3.2 has a place for the keys.
        if self.service == Service::Emergency
            && *version == Version::V320
            && subject.esrd.as_ref().or(subject.esrk.as_ref()).is_some()
        {
            put!(out, "{}", subject.msid);
            subject.write_keys(&mut out);
        } else {
            put!(out, "<msids>{}</msids>", subject.msid);
        }
        if has_since(Version::V310) {
            self.write_quality(&mut out);
        }
        out.push_str("<geo_info><CoordinateReferenceSystem><Identifier><code>4326</code>");
        out.push_str(
            "<codeSpace>EPSG</codeSpace><edition>6.1</edition></Identifier></CoordinateReferenceSystem></geo_info>",
        );
        put!(out, r#"<loc_type type="{}"/></{name}></svc_init>"#, self.loc_type.word().to_ascii_uppercase());
        out
    }

    fn write_quality(&self, out: &mut String) {
        let quality = self.quality;
        out.push_str("<eqop>");
        match quality.urgency {
            Urgency::NoDelay => out.push_str(r#"<resp_req type="NO_DELAY"/>"#),
            Urgency::Fastest | Urgency::LowDelay => out.push_str(r#"<resp_req type="LOW_DELAY"/>"#),
            Urgency::DelayTolerant => {}
        }
        put!(out, "<resp_timer>{}</resp_timer>", self.timer.as_secs().max(1));
        if let Some(metres) = quality.accuracy_m {
            put!(out, "<hor_acc>{}</hor_acc>", whole_metres(metres));
        }
        if let Some(metres) = quality.height_accuracy_m {
            put!(out, "<alt_acc>{}</alt_acc>", whole_metres(metres));
        }
        if let Some(age) = quality.max_age {
            put!(out, "<max_loc_age>{}</max_loc_age>", age.as_secs());
        }
        out.push_str("</eqop>");
    }
}
