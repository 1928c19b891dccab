//! Implements `Driver` for a type that wraps another driver.

/// Inside `unsafe impl Driver for Wrapper`, writes the methods that pass a call on to the driver
/// in one of the wrapper's fields.
///
/// `forward_driver!(inner)` forwards every method to `self.inner`.
/// `forward_driver!(inner, except poll, tick)` leaves those two for the wrapper to write. Most of
/// the trait's methods have a default, so a wrapper written by hand can omit one without an error.
macro_rules! forward_driver {
    ($field:tt $(, except $($own:ident),+)?) => {
        forward_driver!(@each $field [$($($own)+)?]
            limits poll depth tick cancel set_notifications capacity request_capacity zeroes stop);
    };
    (@each $field:tt $own:tt $($method:ident)+) => {
        $(forward_driver!(@method $method $field $own);)+
    };

    // The list of exceptions is searched from its start. A method that is found writes nothing.
    (@method limits $field:tt [limits $($rest:ident)*]) => {};
    (@method poll $field:tt [poll $($rest:ident)*]) => {};
    (@method depth $field:tt [depth $($rest:ident)*]) => {};
    (@method tick $field:tt [tick $($rest:ident)*]) => {};
    (@method cancel $field:tt [cancel $($rest:ident)*]) => {};
    (@method set_notifications $field:tt [set_notifications $($rest:ident)*]) => {};
    (@method capacity $field:tt [capacity $($rest:ident)*]) => {};
    (@method request_capacity $field:tt [request_capacity $($rest:ident)*]) => {};
    (@method zeroes $field:tt [zeroes $($rest:ident)*]) => {};
    (@method stop $field:tt [stop $($rest:ident)*]) => {};
    (@method $method:ident $field:tt [$other:ident $($rest:ident)*]) => {
        forward_driver!(@method $method $field [$($rest)*]);
    };

    // A method that is not among the exceptions is forwarded.
    (@method limits $field:tt []) => {
        fn limits(&self) -> $crate::Limits {
            self.$field.limits()
        }
    };
    (@method poll $field:tt []) => {
        #[inline]
        fn poll(&mut self, jobs: &mut $crate::driver::Jobs) {
            self.$field.poll(jobs);
        }
    };
    (@method depth $field:tt []) => {
        fn depth(&self) -> usize {
            self.$field.depth()
        }
    };
    (@method tick $field:tt []) => {
        fn tick(&mut self, jobs: &mut $crate::driver::Jobs) {
            self.$field.tick(jobs);
        }
    };
    (@method cancel $field:tt []) => {
        fn cancel(&mut self, jobs: &mut $crate::driver::Jobs, tag: $crate::driver::Tag) {
            self.$field.cancel(jobs, tag);
        }
    };
    (@method set_notifications $field:tt []) => {
        fn set_notifications(&mut self, on: bool) {
            self.$field.set_notifications(on);
        }
    };
    (@method capacity $field:tt []) => {
        fn capacity(&mut self) -> Option<u64> {
            self.$field.capacity()
        }
    };
    (@method request_capacity $field:tt []) => {
        fn request_capacity(&mut self) -> bool {
            self.$field.request_capacity()
        }
    };
    (@method zeroes $field:tt []) => {
        fn zeroes(&self) -> $crate::raw::Segment<'_> {
            self.$field.zeroes()
        }
    };
    (@method stop $field:tt []) => {
        fn stop(&mut self, jobs: &mut $crate::driver::Jobs) -> bool {
            self.$field.stop(jobs)
        }
    };
}

pub(crate) use forward_driver;
