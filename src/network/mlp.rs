//! An upstream MLP location server as a backend.

use std::time::Duration;

use futures_util::future::BoxFuture;
use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use super::{Configured, Surroundings, Trial, http_fault};
use crate::gateway::{Backend, BackendNode, Outage, Request};
use crate::geo::Confidence;
use crate::host::clock;
use crate::host::http::{self, HttpClient, XML};
use crate::host::setting::{Secret, Url};
use crate::host::tls::ClientSettings;
use crate::model::{Assumptions, Failure, Identity, LocType, Name, Numbering, Quality, Reply, Requester};
use crate::wire::mlp::{Answer, Ask, Msid, NoFix, Resid, Service, Subject, Version, read_answer};

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Settings {
    pub name: Name,
    #[serde(skip_serializing)]
    pub url: Url,
    #[serde(skip_serializing)]
    pub id: String,
    #[serde(default, skip_serializing)]
    pub password: Secret,
    pub assume_confidence: Option<Confidence>,
    pub point_radius_m: Option<f64>,
    #[serde(default)]
    pub version: Version,
    /// Send domestic numbers without their country code.
    #[serde(default)]
    pub national_numbers: bool,
    /// A few connections then carry every request.
    #[serde(default, skip_serializing)]
    pub http2: bool,
    #[serde(default, skip_serializing)]
    pub tls: ClientSettings,
}

pub struct MlpBackend {
    settings: Settings,
    assumptions: Assumptions,
    numbering: Numbering,
    client: HttpClient,
}

impl MlpBackend {
    pub fn new(settings: Settings, assumptions: Assumptions, surroundings: &Surroundings<'_>) -> anyhow::Result<Self> {
        let version = if settings.http2 { http::Version::Http2Backend } else { http::Version::Http1 };
        let name = format!("backend {}", settings.name);
        let client = HttpClient::new(&name, version, &settings.tls, surroundings.certificates)?;
        Ok(Self { settings, assumptions, numbering: surroundings.numbering.clone(), client })
    }

    fn write(
        &self,
        service: Service,
        subject: &Subject,
        loc_type: LocType,
        quality: Quality,
        timer: Duration,
    ) -> String {
        let Settings { version, id, password, .. } = &self.settings;
        Ask {
            version: *version,
            service,
            id,
            password: password.expose(),
            service_id: None,
            subject,
            loc_type,
            quality,
            timer,
        }
        .write()
    }

    async fn heartbeat(&self) -> Result<http::Reply, http::HttpError> {
        let (subject, timer) = (Subject::heartbeat(), Duration::from_secs(5));
        let body = self.write(Service::Emergency, &subject, LocType::Current, Quality::default(), timer);
        self.client.post(&self.settings.url, XML, body).await
    }

    /// Sends a heartbeat, which tries the login and names no subscriber.
    async fn try_login(&self) -> Result<(), String> {
        let reply = self.heartbeat().await.map_err(|error| error.to_string())?;
        let answer = read_answer(&reply.body, &self.numbering, &self.assumptions, clock::now());
        let error = match answer
            .map_err(|error| format!("it answers HTTP {}, and not in MLP: {error}", reply.status.as_u16()))?
        {
            Answer::Refused { resid, .. } => Some(NoFix::Error(resid)),
            Answer::Positions(positions) => positions.into_iter().find_map(|position| position.result.err()),
        };
        if error == Some(NoFix::Error(Resid::UNAUTHORIZED)) {
            Err("it refuses this node's id or password, with result 3".to_owned())
        } else {
            Ok(())
        }
    }

    async fn locate(&self, request: &Request) -> Reply {
        // One name only, as some servers take two msids for two handsets.
        let (known, none) = (request.identity, Identity::default());
        let asked = match (known.number, known.imsi) {
            (Some(number), _) if !request.number_is_shared => Identity::of_number(number),
            (_, Some(imsi)) => Identity { imsi: Some(imsi), ..none },
            _ => Identity { imei: known.imei, ..none },
        };
        let written = Identity {
            number: asked
                .number
                .map(|number| if self.settings.national_numbers { self.numbering.national(number) } else { number })
                .map(|number| request.spelling.unwrap_or(number)),
            ..asked
        };
        let subject = Subject {
            msid: Msid::of(&written).unwrap_or_default(),
            esrd: request.esrd.map(|esrd| esrd.to_string().into()),
            ..Subject::default()
        };
        let service = if request.requester.is_emergency() { Service::Emergency } else { Service::Standard };
        let body = self.write(
            service,
            &subject,
            request.loc_type,
            request.quality,
            request.deadline.saturating_duration_since(Instant::now()),
        );
        let reply = match self
            .client
            .clone()
            .for_emergency(service == Service::Emergency)
            .post(&self.settings.url, XML, body)
            .await
        {
            Ok(reply) => reply,
            Err(error) => return http_fault(&error),
        };
        match read_answer(&reply.body, &self.numbering, &self.assumptions, clock::now()) {
            Ok(answer) => match answer.fix_for(&asked, &subject.msid) {
                Err(why) if matches!(why.failure(), Failure::SystemFailure | Failure::Unusable) => {
                    Reply::fault(why.failure(), why)
                }
                result => result.map_err(|why| why.failure()).into(),
            },
            Err(error) => Reply::fault(Failure::SystemFailure, format!("HTTP {}: {error}", reply.status.as_u16())),
        }
    }
}

impl Backend for MlpBackend {
    /// MLP has no way to have the subscriber told or asked.
    fn serves(&self, request: &Request) -> bool {
        !matches!(request.requester, Requester::Commercial { privacy, .. } if !privacy.is_silent())
    }

    fn nodes(&self) -> Vec<BackendNode> {
        vec![BackendNode { name: self.settings.url.endpoint().into(), at: Name::default() }]
    }

    fn ask<'a>(&'a self, _: &'a BackendNode, request: &'a Request) -> BoxFuture<'a, Reply> {
        Box::pin(self.locate(request))
    }

    fn probe<'a>(&'a self, _: &'a BackendNode, outage: Outage) -> BoxFuture<'a, bool> {
        Box::pin(async move {
            match outage {
                Outage::Unreachable => self.client.connect(&self.settings.url).await.is_ok(),
                Outage::Silent => self.heartbeat().await.is_ok(),
            }
        })
    }
}

impl Configured for MlpBackend {
    fn examine(&self, _: bool) -> BoxFuture<'_, Vec<Trial>> {
        Box::pin(async {
            let fault = Trial::fault_of(self.try_login()).await;
            vec![Trial::of_backend(&self.settings.name, "It answers a heartbeat", fault)]
        })
    }
}
