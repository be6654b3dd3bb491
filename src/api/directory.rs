//! `/rd`: registering, refreshing and unregistering (RFC 9176 5).

use serde::{Deserialize, Serialize};

use super::{
    Door, RD, Refused, Task, expect_format,
    registration::{self, Binding, MAX_BYTES, MAX_LINKS, blame},
    segments_of,
};
use crate::{
    broker::{Change, Claim, Condition, DIRECTORY, Errand, Fault, Outcome, Parameters, Purpose, WriteError},
    coap::{Code, LINK_FORMAT, Link, Reply, Request, Response, link},
    model::path::TopicPath,
    policy::{Action, Permit},
};

pub struct Pending {
    pub reply: Reply,
    /// Whether the answer is a 2.01 with the location.
    locates: bool,
    /// The targets and the topics of the claims.
    claimed: Vec<(String, TopicPath)>,
}

/// A simple registration that waits for the device's links.
#[derive(Serialize, Deserialize)]
pub struct Applicant {
    pub reply: Reply,
    parameters: Parameters,
}

impl<L: Link> Door<'_, L> {
    pub(super) fn register(&mut self, mut request: Request) -> Result<(), Refused> {
        let (_, parameters) = (self.own_entry()?, self.parameters_of(&request)?);
        self.assemble(&mut request, MAX_BYTES)?;
        if request.options.format.is_some() {
            expect_format(&request.options, LINK_FORMAT, "link format")?;
        }
        self.enter(request.reply, parameters, &request.payload, true)
    }

    pub(super) fn register_simply(&mut self, request: &Request) -> Result<(), Refused> {
        let (_, parameters) = (self.own_entry()?, self.parameters_of(request)?);
        if parameters.base.is_some() || !request.payload.is_empty() {
            return Err(Refused::bad("a simple registration has no base and no payload; POST those to /rd"));
        }
        self.apply_for_links(Applicant { reply: request.reply, parameters });
        Ok(())
    }

    /// Goes on with a simple registration.
    pub(super) fn enter_applicant(&mut self, applicant: Applicant, links: Result<&[u8], Refused>) {
        let outcome = links.and_then(|links| self.enter(applicant.reply, applicant.parameters, links, false));
        self.conclude(applicant.reply, outcome);
    }

    pub(super) fn maintain(&mut self, request: &Request) -> Result<(), Refused> {
        let (permit, location) = (self.own_entry()?, segments_of(&request.options).last());
        let id = location.and_then(|id| u64::from_str_radix(str::from_utf8(id).ok()?, 16).ok());
        let id = id.ok_or(Fault::NoRegistration)? as i64;
        let errand = match request.method {
            Code::DELETE => Errand::Unregister { id },
            _ if request.payload.is_empty() => {
                Errand::Refresh { id, parameters: self.parameters_of(request)? }
            }
            _ => return Err(Refused::bad("a refresh has no payload; to change the links, register again")),
        };
        self.run_errand(permit, errand, Pending { reply: request.reply, locates: false, claimed: vec![] })
    }

    /// The permit for the device's own place in the directory.
    pub(super) fn own_entry(&self) -> Result<Permit, Refused> {
        let own = TopicPath::parse(DIRECTORY)?.child(&self.access.principal().name)?;
        Ok(self.access.permit(Action::Create, &own)?)
    }

    fn parameters_of(&self, request: &Request) -> Result<Parameters, Refused> {
        let own = &*self.access.principal().name;
        match registration::parameters(&request.options.query, self.link.peer()).map_err(Refused::bad)? {
            (_, Some(name)) if name != own => {
                Err(Refused::new(Code::UNAUTHORIZED, format!("ep has to be the device's own name, {own}")))
            }
            (parameters, _) => Ok(parameters),
        }
    }

    fn enter(
        &mut self,
        reply: Reply,
        parameters: Parameters,
        document: &[u8],
        locates: bool,
    ) -> Result<(), Refused> {
        let (permit, links) = (self.own_entry()?, link::parse(document)?);
        if links.len() > MAX_LINKS {
            return Err(Refused::new(
                Code::TOO_LARGE,
                format!("too many links: a registration has at most {MAX_LINKS}"),
            ));
        }
        let (mut claims, mut claimed) = (vec![], vec![]);
        for Binding { target, topic, format, purpose, .. } in
            registration::bindings(&links).map_err(Refused::bad)?
        {
            let action = match purpose {
                Purpose::Actuator(_) => Action::Subscribe,
                // A further publisher of a topic need not be able to create it.
                Purpose::Host(_) if !self.access.allows(Action::Publish, &topic) => Action::Create,
                Purpose::Host(_) | Purpose::Sensor => Action::Publish,
            };
            let permit = self
                .access
                .permit(action, &topic)
                .map_err(|denied| self.link_refusal(denied.into(), &target))?;
            claims.push(Claim { permit, format, purpose });
            claimed.push((target, topic));
        }
        let links = links.iter().map(ToString::to_string).collect::<Vec<_>>().join(",");
        self.run_errand(
            permit,
            Errand::Register { parameters, links, claims },
            Pending { reply, locates, claimed },
        )
    }

    fn link_refusal(&mut self, refused: Refused, target: &str) -> Refused {
        let response = refused.into_response(self.denials);
        Refused::new(response.code, blame(target, &String::from_utf8_lossy(&response.payload)))
    }

    fn run_errand(&mut self, permit: Permit, errand: Errand, pending: Pending) -> Result<(), Refused> {
        let (change, now) = (Change::Directory(self.session, Box::new(errand)), self.now.instant);
        self.wait(pending.reply, Task::Directory(Box::new(pending)), |broker, waiter| {
            broker.write(permit, change, Condition::default(), waiter, now)
        })
    }

    pub(super) fn registered(
        &mut self,
        pending: Pending,
        outcome: Result<Outcome, WriteError>,
    ) -> Result<(), Refused> {
        match outcome {
            Ok(Outcome::Registered { registration, is_new, waiting }) => {
                let response = match pending.locates {
                    true => Response {
                        location: location_of(registration.id).map(Vec::from).into(),
                        ..Response::new(Code::CREATED)
                    },
                    false => Response::new(Code::CHANGED),
                };
                self.wake(&registration, is_new, waiting, (pending.reply, response));
            }
            Err(WriteError { cause: fault, item }) => {
                let (target, topic) = item.and_then(|index| pending.claimed.get(index)).ok_or(fault)?;
                let refused = if fault == Fault::IsParent {
                    Refused::bad(fault.to_string())
                } else {
                    self.refusal(fault, topic)
                };
                return Err(self.link_refusal(refused, target));
            }
            Ok(_) => self.respond(pending.reply, Response::new(Code::DELETED)),
        }
        Ok(())
    }
}

pub fn location_of(id: i64) -> [String; 2] {
    [RD.into(), format!("{id:016x}")]
}
