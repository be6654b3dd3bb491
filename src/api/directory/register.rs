//! `/rd`: registering, refreshing and unregistering (RFC 9176 5).

use serde::{Deserialize, Serialize};

use super::{
    ApiError, RD, SessionContext, Task, expect_format,
    registration::{self, LinkBinding, MAX_BYTES, MAX_LINKS, blame},
    segments_of,
};
use crate::{
    broker::{
        Binding, BindingKind, BrokerError, Change, Condition, DIRECTORY, DirectoryOp, RegistrationParams,
        WriteError, WriteOutcome,
    },
    coap::{Code, LINK_FORMAT, Reply, Request, Response, SecureChannel, link},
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
    parameters: RegistrationParams,
}

impl<L: SecureChannel> SessionContext<'_, L> {
    pub(super) fn register(&mut self, mut request: Request) -> Result<(), ApiError> {
        let (_, parameters) = (self.own_entry()?, self.parameters_of(&request)?);
        self.assemble(&mut request, MAX_BYTES)?;
        if request.options.format.is_some() {
            expect_format(&request.options, LINK_FORMAT, "link format")?;
        }
        self.enter(request.reply, parameters, &request.payload, true)
    }

    pub(super) fn register_simply(&mut self, request: &Request) -> Result<(), ApiError> {
        let (_, parameters) = (self.own_entry()?, self.parameters_of(request)?);
        if parameters.base.is_some() || !request.payload.is_empty() {
            return Err(ApiError::bad("a simple registration has no base and no payload; POST those to /rd"));
        }
        self.apply_for_links(Applicant { reply: request.reply, parameters });
        Ok(())
    }

    /// Goes on with a simple registration.
    pub(super) fn enter_applicant(&mut self, applicant: Applicant, links: Result<&[u8], ApiError>) {
        let outcome = links.and_then(|links| self.enter(applicant.reply, applicant.parameters, links, false));
        self.conclude(applicant.reply, outcome);
    }

    pub(super) fn maintain(&mut self, request: &Request) -> Result<(), ApiError> {
        let (permit, location) = (self.own_entry()?, segments_of(&request.options).last());
        let id = location.and_then(|id| u64::from_str_radix(str::from_utf8(id).ok()?, 16).ok());
        let id = id.ok_or(BrokerError::NoRegistration)? as i64;
        let directory_op = match request.method {
            Code::DELETE => DirectoryOp::Unregister { id },
            _ if request.payload.is_empty() => {
                DirectoryOp::Refresh { id, parameters: self.parameters_of(request)? }
            }
            _ => return Err(ApiError::bad("a refresh has no payload; to change the links, register again")),
        };
        self.run_errand(
            permit,
            directory_op,
            Pending { reply: request.reply, locates: false, claimed: vec![] },
        )
    }

    /// The permit for the device's own place in the directory.
    pub(super) fn own_entry(&self) -> Result<Permit, ApiError> {
        let own = TopicPath::parse(DIRECTORY)?.child(&self.access.principal().name)?;
        Ok(self.access.permit(Action::Create, &own)?)
    }

    fn parameters_of(&self, request: &Request) -> Result<RegistrationParams, ApiError> {
        let own = &*self.access.principal().name;
        match registration::parameters(&request.options.query, self.link.peer()).map_err(ApiError::bad)? {
            (_, Some(name)) if name != own => {
                Err(ApiError::new(Code::UNAUTHORIZED, format!("ep has to be the device's own name, {own}")))
            }
            (parameters, _) => Ok(parameters),
        }
    }

    fn enter(
        &mut self,
        reply: Reply,
        parameters: RegistrationParams,
        document: &[u8],
        locates: bool,
    ) -> Result<(), ApiError> {
        let (permit, links) = (self.own_entry()?, link::parse(document)?);
        if links.len() > MAX_LINKS {
            return Err(ApiError::new(
                Code::TOO_LARGE,
                format!("too many links: a registration has at most {MAX_LINKS}"),
            ));
        }
        let (mut bindings, mut claimed) = (vec![], vec![]);
        for LinkBinding { target, topic, format, purpose, .. } in
            registration::bindings(&links).map_err(ApiError::bad)?
        {
            let action = match purpose {
                BindingKind::Actuator(_) => Action::Subscribe,
                // A further publisher of a topic need not be able to create it.
                BindingKind::Host(_) if !self.access.allows(Action::Publish, &topic) => Action::Create,
                BindingKind::Host(_) | BindingKind::Sensor => Action::Publish,
            };
            let permit = self
                .access
                .permit(action, &topic)
                .map_err(|denied| self.link_refusal(denied.into(), &target))?;
            bindings.push(Binding { permit, format, purpose });
            claimed.push((target, topic));
        }
        let links = links.iter().map(ToString::to_string).collect::<Vec<_>>().join(",");
        self.run_errand(
            permit,
            DirectoryOp::Register { parameters, links, bindings },
            Pending { reply, locates, claimed },
        )
    }

    fn link_refusal(&mut self, refused: ApiError, target: &str) -> ApiError {
        let response = refused.into_response(self.denials);
        ApiError::new(response.code, blame(target, &String::from_utf8_lossy(&response.payload)))
    }

    fn run_errand(
        &mut self,
        permit: Permit,
        directory_op: DirectoryOp,
        pending: Pending,
    ) -> Result<(), ApiError> {
        let (change, now) = (Change::Directory(self.session, Box::new(directory_op)), self.now.instant);
        self.wait(pending.reply, Task::Directory(Box::new(pending)), |broker, waiter| {
            broker.write(permit, change, Condition::default(), waiter, now)
        })
    }

    pub(super) fn registered(
        &mut self,
        pending: Pending,
        outcome: Result<WriteOutcome, WriteError>,
    ) -> Result<(), ApiError> {
        match outcome {
            Ok(WriteOutcome::Registered { registration, is_new, waiting }) => {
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
                let refused = if fault == BrokerError::IsParent {
                    ApiError::bad(fault.to_string())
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
